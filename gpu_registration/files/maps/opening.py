"""Opening a map: a folder of ours of any version, a Nav2 map.yaml, or a cloud file."""

import logging
from pathlib import Path

import numpy as np

from ...cloud.scan import as_xyz
from ...compute.cpu import CpuDevice
from ...errors import InputError
from ...geometry import Array
from ...mapping.graph.atlas import Atlas
from ...mapping.grid.from_cloud import grid_of
from ...mapping.grid.occupancy import OCCUPIED
from ...mapping.grid.renderer import rendered
from ...mapping.stored import Base, StoredMap
from ...settings import Settings
from ..clouds.reading import READERS, read_cloud
from ..output import latest
from ..text import check_readable
from .atlas_file import MANIFEST, RECORDS, read_atlas, read_manifest
from .nav2_map import read_grid

_log = logging.getLogger(__name__)
_FEWEST = 20  # points or obstacles


def open_map(settings: Settings) -> StoredMap | None:
    """The map that the settings name. Its base shows all of it. Nothing is written."""
    if not settings.map:
        return None
    path = Path(settings.map).expanduser()
    check_readable(path)
    if path.is_dir() or path.name in (MANIFEST, RECORDS):
        opened = _folder(path if path.is_dir() else path.parent, settings)
    elif path.suffix.lower() in (".yaml", ".yml"):
        opened = StoredMap(Base(read_grid(path)))
    elif path.suffix.lower() in READERS:
        cloud = _cloud(path, settings.file_unit)
        opened = StoredMap(Base(grid_of(cloud, settings), cloud if np.ptp(cloud[:, 2]) else None))
    else:
        raise InputError(f"{path} is no map: give a saved folder, a map.yaml or a cloud file")
    assert opened.base is not None
    if opened.base.cloud is None and np.count_nonzero(opened.base.grid.cells == OCCUPIED) < _FEWEST:
        raise InputError(f"{path} shows too few obstacles to localise by")
    return opened


def _folder(folder: Path, settings: Settings) -> StoredMap:
    described, grid, cloud = (latest(folder, name) for name in (MANIFEST, "map.yaml", "cloud.ply"))
    if not described.exists():
        if latest(folder, RECORDS).exists():
            raise InputError(f"{folder} is damaged: it has lost its {MANIFEST}")
        if not grid.exists():
            raise InputError(f"{folder} holds no map: it has neither {MANIFEST} nor map.yaml")
        return StoredMap(
            Base(read_grid(grid, folder), _cloud(cloud, "m") if cloud.exists() else None)
        )
    manifest = read_manifest(described)
    stored, pending = read_atlas(latest(folder, RECORDS), manifest["bytes"])
    atlas = Atlas(True, stored.submaps, stored.poses, stored.edges, stored.settled)
    if manifest["bytes"] is not None and grid.exists():  # the user may have edited it
        base = Base(read_grid(grid, folder), _cloud(cloud, "m") if manifest.get("cloud") else None)
    elif stored.submaps:
        placed = [*atlas.unsettled(), *filter(None, [pending])]
        base = rendered(CpuDevice(settings.threads), stored.resolution, stored.base, placed)
    elif (base := stored.base) is None:  # type: ignore[assignment]
        raise InputError(f"{folder} holds no map: its run ended before anything was saved")
    if strays := len(np.unique(atlas.pieces)) - bool(stored.submaps):
        _log.info("%s also has %d pieces of map that never joined the rest", folder, strays)
    shown = frozenset(np.flatnonzero(atlas.pieces == atlas.main).tolist())
    return stored._replace(base=base, settled=shown)


def _cloud(path: Path, unit: str) -> Array:
    points = read_cloud(path, unit).points
    points = as_xyz(points) if points.shape[1] == 2 else points
    points = points[(np.abs(points) < 1e8).all(axis=1)]
    if len(points) < _FEWEST:
        raise InputError(f"{path} has {len(points)} points, too few to localise by")
    return np.asarray(points)
