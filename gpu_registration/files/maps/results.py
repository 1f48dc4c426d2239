"""Saving what a pipeline has made. `run`, the node and `Odometry.save` write the same files."""

import importlib.util
import json
import shutil
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import OutputError
from ...geometry import Array
from ...mapping.grid.occupancy import GridMap
from ...mapping.mapper import Mapper
from ...mapping.stored import StoredMap
from ...mapping.trajectory import PoseLog
from ...settings import Settings
from ..clouds.ply import write_ply
from ..config import config_text
from ..output import write_text, writing
from ..pictures import draw_overview
from ..trajectories import append_tum
from .atlas_file import RECORDS, AtlasEncoder
from .manifest import MANIFEST, Manifest
from .nav2_map import write_grid
from .opening import CLOUD, home_of_map
from .path_sketch import PathSketch
from .replacement import DESCRIPTION, IMAGE, replacing

TRAJECTORY = "trajectory.tum"
SETTINGS = "settings.yaml"
_OVERVIEW = "overview.png"
_SUMMARY = "summary.json"
FILES = (TRAJECTORY, SETTINGS, RECORDS, MANIFEST, DESCRIPTION, IMAGE, CLOUD, _OVERVIEW, _SUMMARY)
UNFINISHED = "unfinished"  # where a run saves as it goes, in a folder that holds a map already
_FLOAT32_RANGE = 1e4  # metres from the origin, beyond which float32 loses millimetres


class Results(NamedTuple):
    """Values only, so that any thread can write them while mapping goes on."""

    settings: Settings
    stored: StoredMap
    grid: GridMap
    cloud: Array | None
    log: PoseLog
    """A copy, which is read in parts as it is written."""
    node_poses: Array
    closures: Array
    """The positions of the two ends of each closed loop."""
    unjoined_components: int

    @classmethod
    def of(cls, mapper: Mapper) -> "Results":
        """As if the run ended now. Taking them changes no later result."""
        if not mapper.has_scans:
            raise OutputError("there is no map to save yet: no usable scan has come")
        finished = mapper.finished()
        # A 3D lidar that was never found in a grid has no cloud, and an empty one would not open.
        cloud = finished.cloud() if finished.is_3d else np.zeros((0, 3))
        return cls(
            settings=finished.settings,
            stored=finished.stored(),
            grid=finished.grid(),
            cloud=cloud if len(cloud) else None,
            log=finished.log,
            node_poses=finished.node_poses,
            closures=finished.closures(),
            unjoined_components=finished.unjoined_components,
        )

    def save(self, folder: Path, summary: dict[str, Any]) -> dict[str, Any]:
        """Replace all files of a folder that the caller owns, or none. Gives the whole summary."""
        check_destination(folder, self.settings)
        with replacing(folder) as draft:
            sketch = PathSketch(len(self.log))
            with writing(draft / TRAJECTORY) as file:
                for stretch in self.log.stretches(self.node_poses):
                    append_tum(file, stretch.trajectory.stamps, stretch.trajectory.poses)
                    sketch.add(stretch)
            write_text(draft / SETTINGS, config_text(self.settings))
            with writing(draft / RECORDS) as file:
                file.writelines(AtlasEncoder().records(self.stored))
                size = file.tell()
            write_text(draft / MANIFEST, Manifest(size, has_cloud=self.cloud is not None).text())
            write_grid(draft, self.grid)
            if self.cloud is not None:
                needs_float64 = np.abs(self.cloud).max(initial=0) > _FLOAT32_RANGE
                write_ply(draft / CLOUD, len(self.cloud), [self.cloud], precise=needs_float64)
            if _can_draw():
                draw_overview(
                    draft / _OVERVIEW,
                    grid=self.grid,
                    sketch=sketch,
                    closures=self.closures,
                    shows_localisation=bool(self.settings.map),
                )
            whole_summary = summary | {
                "loop_closures": len(self.closures) if self.settings.loop_closure else 0,
                "unjoined_pieces": self.unjoined_components,
                "path_length": round(sketch.length, 3),
            }
            write_text(draft / _SUMMARY, json.dumps(whole_summary, indent=2) + "\n")
        if (folder / UNFINISHED / MANIFEST).exists():
            shutil.rmtree(folder / UNFINISHED, ignore_errors=True)
        return whole_summary


def _can_draw() -> bool:
    """A robot need not have Matplotlib."""
    return importlib.util.find_spec("matplotlib") is not None


def check_destination(folder: Path, settings: Settings) -> None:
    """Refuse a folder in which a save would overwrite the map that is only localised in."""
    if not settings.map or settings.map_mode != "localise":
        return
    if home_of_map(Path(settings.map)) in (folder.resolve(), folder.resolve() / UNFINISHED):
        raise OutputError(
            f"{folder} holds the map that is localised in, which is never written to: "
            "choose another folder, or set map_mode to extend"
        )
