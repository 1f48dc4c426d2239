"""Opening a map: a folder of ours of any version, a Nav2 map.yaml, or a cloud file."""

import logging
from pathlib import Path

import numpy as np

from ...cloud.scan import as_xyz
from ...compute.cpu import CpuDevice
from ...errors import InputError
from ...geometry import MAX_COORDINATE, Array
from ...mapping.graph.atlas import Atlas
from ...mapping.grid.from_cloud import grid_of
from ...mapping.grid.occupancy import OCCUPIED, is_graded
from ...mapping.grid.prior_map import PriorMap
from ...mapping.grid.renderer import MapRenderer
from ...mapping.stored import StoredMap
from ...settings import Settings
from ..clouds.reading import READERS, read_cloud
from ..text import check_readable
from .atlas_file import RECORDS, read_atlas
from .manifest import MANIFEST, read_manifest
from .nav2_map import read_nav2_map, thresholded
from .replacement import DESCRIPTION, latest, standing_for

CLOUD = "cloud.ply"
_log = logging.getLogger(__name__)
_MIN_OBSTACLES = 20  # points or cells, with fewer of which nothing can be localised


def open_map(settings: Settings) -> StoredMap | None:
    """The map that the settings name. Its `base` shows all of it. Nothing is written."""
    if not settings.map:
        return None
    path = standing_for(Path(settings.map).expanduser())
    check_readable(latest(path.parent, path.name))
    if path.is_dir():
        opened = open_folder(path, settings)
    elif path.name in (MANIFEST, RECORDS):
        opened = open_folder(path.parent, settings)
    elif path.suffix.lower() in (".yaml", ".yml"):
        opened = StoredMap(read_nav2_map(path))
    elif path.suffix.lower() in READERS:
        cloud = _read_points(path, settings.file_unit)
        is_flat = np.ptp(cloud[:, 2]) == 0
        opened = StoredMap(PriorMap(grid_of(cloud, settings), None if is_flat else cloud))
    else:
        raise InputError(f"{path} is no map: give a saved folder, a map.yaml or a cloud file")

    assert opened.base is not None
    obstacles = np.count_nonzero(opened.base.matching_grid.cells == OCCUPIED)
    if opened.base.cloud is None and obstacles < _MIN_OBSTACLES:
        raise InputError(f"{path} shows too few obstacles to localise by")
    if settings.map_mode == "extend":
        return opened._replace(base=_to_draw_on(opened.base))
    return opened


def _to_draw_on(prior_map: PriorMap) -> PriorMap:
    """A map is extended on its matching grid, with the published grid's grades.

    The published grid may show the unknown grey as free, which a save would make permanent.
    """
    published, matching = prior_map.grid, prior_map.trinary_grid
    if matching is None:
        return prior_map
    has_grade = is_graded(published.cells)
    if np.any((published.cells != matching.cells) & ~has_grade):
        _log.info("the map's unknown grey stays unknown when it is extended, and is not free")
    if not has_grade.any():
        return PriorMap(matching, prior_map.cloud)
    cells = np.where(has_grade, published.cells, matching.cells)
    return prior_map._replace(grid=published._replace(cells=cells))


def home_of_map(path: Path) -> Path:
    """One path for all the ways to name a map: a saved folder's files stand for that folder."""
    path = path.expanduser().resolve()
    return path.parent if path.name in (DESCRIPTION, CLOUD, MANIFEST, RECORDS) else path


def open_folder(folder: Path, settings: Settings) -> StoredMap:
    """A folder of ours, of any version. If a save replaces it meanwhile, it is read again."""
    while True:
        inode = _inode_of_records(folder)
        try:
            opened = _read_folder(folder, settings)
        except InputError:
            if _inode_of_records(folder) == inode:
                raise
        else:
            if _inode_of_records(folder) == inode:
                return opened


def _inode_of_records(folder: Path) -> int | None:
    """Each save changes it, and appending does not."""
    try:
        return latest(folder, RECORDS).stat().st_ino
    except OSError:
        return None


def _read_folder(folder: Path, settings: Settings) -> StoredMap:
    if latest(folder, MANIFEST).exists():
        return _open_atlas(folder, settings)
    if latest(folder, RECORDS).exists():
        raise InputError(f"{folder} is damaged: it has lost its {MANIFEST}")
    if not latest(folder, DESCRIPTION).exists():
        raise InputError(f"{folder} holds no map: it has neither {MANIFEST} nor map.yaml")
    # Version 1 had only the grid and the cloud.
    return StoredMap(_read_prior_map(folder, has_cloud=latest(folder, CLOUD).exists()))


def _open_atlas(folder: Path, settings: Settings) -> StoredMap:
    manifest = read_manifest(latest(folder, MANIFEST))
    stored, unfinished = read_atlas(latest(folder, RECORDS), manifest)
    atlas = Atlas(
        planar=True,  # this matters only to optimisation, and none is done here
        submaps=stored.submaps,
        poses=stored.poses,
        edges=stored.edges,
        fixed_nodes=stored.settled,
        revisits=stored.revisits,
    )

    is_finished = manifest.size is not None
    if is_finished and latest(folder, DESCRIPTION).exists():
        # The grid is read and not drawn anew, since the user may have edited it.
        prior_map = _read_prior_map(folder, has_cloud=manifest.has_cloud)
    elif stored.submaps:
        renderer = MapRenderer(CpuDevice(settings.threads), stored.resolution, stored.base)
        content = atlas.content(atlas.main_component, unfinished)
        prior_map = _with_trinary_grid(renderer.as_prior_map(content))
    elif stored.base is not None:
        prior_map = _with_trinary_grid(stored.base)
    else:
        raise InputError(f"{folder} holds no map: its run ended before anything was saved")

    if atlas.component_count > 1:
        unjoined = atlas.component_count - 1
        _log.info("%s also has %d pieces of map that never joined the rest", folder, unjoined)
    shown = np.flatnonzero(atlas.components == atlas.main_component)
    return stored.shown_by(prior_map, frozenset(shown.tolist()))


def _with_trinary_grid(recorded: PriorMap) -> PriorMap:
    """An atlas records only the published grid, which may have grades."""
    return recorded._replace(trinary_grid=thresholded(recorded.grid))


def _read_prior_map(folder: Path, has_cloud: bool) -> PriorMap:
    prior_map = read_nav2_map(folder / DESCRIPTION)
    if not has_cloud:
        return prior_map
    return prior_map._replace(cloud=_read_points(latest(folder, CLOUD), "m"))


def _read_points(path: Path, unit: str) -> Array:
    points = read_cloud(path, unit).points
    if points.shape[1] == 2:
        points = as_xyz(points)
    points = points[(np.abs(points) < MAX_COORDINATE).all(axis=1)]
    if len(points) < _MIN_OBSTACLES:
        raise InputError(f"{path} has {len(points)} points, too few to localise by")
    return np.asarray(points)
