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
from .atlas_file import MANIFEST, RECORDS, Changes, manifest
from .nav2_map import write_grid

UNFINISHED = "unfinished"  # where a run saves as it goes, in a folder that holds a map already
_PRECISE = 1e4  # metres from the origin, beyond which float32 loses millimetres


class Results(NamedTuple):
    """Values only, so that any thread can write them while mapping goes on."""

    settings: Settings
    stored: StoredMap
    grid: GridMap
    cloud: Array | None
    trajectory: Trajectory
    flags: Array
    closures: Array
    stray_pieces: int

    @classmethod
    def of(cls, mapper: Mapper) -> "Results":
        mapper.finish()
        if not mapper.has_scans:
            raise OutputError("there is no map to save yet: no usable scan has come")
        maps = mapper.stored(), mapper.grid(), mapper.cloud() if mapper.is_3d else None
        path = mapper.trajectory(), mapper.log.flags(), mapper.closures()
        return cls(mapper.settings, *maps, *path, mapper.stray_pieces)

    def summary(self) -> dict[str, Any]:
        steps = np.diff(self.trajectory.poses[:, :3, 3], axis=0)
        return {
            "loop_closures": len(self.closures) if self.settings.loop_closure else 0,
            "unjoined_pieces": self.stray_pieces,
            "path_length": round(float(np.linalg.norm(steps, axis=1).sum()), 3),
        }

    def save(self, folder: Path, summary: dict[str, Any]) -> None:
        """All or nothing."""
        check_destination(folder, self.settings)
        with replacing(folder) as draft:
            write_tum(draft / "trajectory.tum", self.trajectory.stamps, self.trajectory.poses)
            write_text(draft / "settings.yaml", config_text(self.settings))
            with writing(draft / RECORDS) as file:
                size = sum(map(file.write, Changes().records(self.stored)))
            write_text(draft / MANIFEST, manifest(size, self.cloud is not None))
            write_grid(draft, self.grid)
            if (cloud := self.cloud) is not None:
                precise = np.abs(cloud).max(initial=0) > _PRECISE
                write_ply(draft / "cloud.ply", len(cloud), [cloud], precise)
            if importlib.util.find_spec("matplotlib"):  # a robot need not have it
                flags = self.flags, bool(self.settings.map)
                draw_overview(
                    draft / "overview.png", self.grid, self.trajectory, *flags, self.closures
                )
            write_text(
                draft / "summary.json", json.dumps(summary | self.summary(), indent=2) + "\n"
            )
        if (folder / UNFINISHED / MANIFEST).exists():
            shutil.rmtree(folder / UNFINISHED, ignore_errors=True)


def check_destination(folder: Path, settings: Settings) -> None:
    if settings.map and settings.map_mode == "localise":
        source = Path(settings.map).expanduser().resolve()
        is_overwritten = source.name in ("map.yaml", "cloud.ply", MANIFEST, RECORDS)
        if folder.resolve() in (source, source.parent if is_overwritten else None):
            raise OutputError(
                f"{folder} holds the map that is localised in, which is never written to: "
                "choose another folder, or set map_mode to extend"
            )
