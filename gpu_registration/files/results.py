"""Saving what a pipeline has made. `run` and the node's ~/save_map write the same files."""

from pathlib import Path

from ..odometry.mapper import Mapper
from .config import config_text
from .maps import write_grid, write_ply
from .output import prepare_folder, write_text
from .trajectories import write_tum


def save_results(folder: Path, mapper: Mapper) -> None:
    """The trajectory goes first: it is small, and the hardest to do without."""
    prepare_folder(folder)
    mapper.finish()
    trajectory = mapper.trajectory()
    write_tum(folder / "trajectory.tum", trajectory.stamps, trajectory.poses)
    write_text(folder / "settings.yaml", config_text(mapper.settings))
    if grid := mapper.grid():
        write_grid(folder, grid)
    if mapper.is_3d:
        cloud = mapper.cloud()
        write_ply(folder / "cloud.ply", len(cloud), [cloud])
