"""Saving what a pipeline has made. `run` and the node write the same files."""

import importlib.util
from pathlib import Path

from ..errors import OutputError
from ..mapping.mapper import Mapper
from .config import config_text
from .maps import write_grid, write_ply
from .output import prepare_folder, write_text
from .pictures import draw_overview
from .trajectories import write_tum


def save_results(folder: Path, mapper: Mapper) -> None:
    """The trajectory goes first: it is small, and the hardest to do without."""
    mapper.finish()
    if mapper.atlas is None:
        raise OutputError("there is no map to save yet: no usable scan has come")
    prepare_folder(folder)
    trajectory = mapper.trajectory()
    write_tum(folder / "trajectory.tum", trajectory.stamps, trajectory.poses)
    write_text(folder / "settings.yaml", config_text(mapper.settings))
    grid = mapper.grid()
    write_grid(folder, grid)
    if mapper.is_3d:
        cloud = mapper.cloud()
        write_ply(folder / "cloud.ply", len(cloud), [cloud])
    if importlib.util.find_spec("matplotlib"):  # a robot need not have it
        draw_overview(
            folder / "overview.png", grid, trajectory, mapper.log.degenerate(), mapper.closures()
        )
