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
from ...mapping.trajectory import Trajectory
from ...settings import Settings
from ..clouds.ply import write_ply
from ..config import config_text
from ..output import replacing, write_text, writing
from ..pictures import draw_overview
from ..trajectories import write_tum
from .atlas_file import MANIFEST, RECORDS, AtlasEncoder, manifest_text
from .nav2_map import write_grid
from .opening import home_of_map

UNFINISHED = "unfinished"  # where a run saves as it goes, in a folder that holds a map already
_FLOAT32_RANGE = 1e4  # metres from the origin, beyond which float32 loses millimetres


class Results(NamedTuple):
    """Values only, so that any thread can write them while mapping goes on."""

    settings: Settings
    stored: StoredMap
    grid: GridMap
    cloud: Array | None
    trajectory: Trajectory
    flags: Array
    """The `Flag` bits of each scan."""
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
            trajectory=finished.trajectory(),
            flags=finished.log.flags(),
            closures=finished.closures(),
            unjoined_components=finished.unjoined_components,
        )

    def summary(self) -> dict[str, Any]:
        steps = np.diff(self.trajectory.poses[:, :3, 3], axis=0)
        return {
            "loop_closures": len(self.closures) if self.settings.loop_closure else 0,
            "unjoined_pieces": self.unjoined_components,
            "path_length": round(float(np.linalg.norm(steps, axis=1).sum()), 3),
        }

    def save(self, folder: Path, summary: dict[str, Any]) -> None:
        """Replace all of the folder's files, or none."""
        check_destination(folder, self.settings)
        with replacing(folder) as draft:
            write_tum(draft / "trajectory.tum", self.trajectory.stamps, self.trajectory.poses)
            write_text(draft / "settings.yaml", config_text(self.settings))
            with writing(draft / RECORDS) as file:
                file.writelines(AtlasEncoder().records(self.stored))
                size = file.tell()
            write_text(draft / MANIFEST, manifest_text(size, has_cloud=self.cloud is not None))
            write_grid(draft, self.grid)
            if self.cloud is not None:
                needs_float64 = np.abs(self.cloud).max(initial=0) > _FLOAT32_RANGE
                write_ply(draft / "cloud.ply", len(self.cloud), [self.cloud], precise=needs_float64)
            if importlib.util.find_spec("matplotlib"):  # a robot need not have it
                draw_overview(
                    draft / "overview.png",
                    grid=self.grid,
                    trajectory=self.trajectory,
                    flags=self.flags,
                    closures=self.closures,
                    shows_localisation=bool(self.settings.map),
                )
            whole_summary = summary | self.summary()
            write_text(draft / "summary.json", json.dumps(whole_summary, indent=2) + "\n")
        if (folder / UNFINISHED / MANIFEST).exists():
            shutil.rmtree(folder / UNFINISHED, ignore_errors=True)


def check_destination(folder: Path, settings: Settings) -> None:
    """Refuse a folder in which a save would overwrite the map that is only localised in."""
    if not settings.map or settings.map_mode != "localise":
        return
    if folder.resolve() == home_of_map(Path(settings.map)):
        raise OutputError(
            f"{folder} holds the map that is localised in, which is never written to: "
            "choose another folder, or set map_mode to extend"
        )
