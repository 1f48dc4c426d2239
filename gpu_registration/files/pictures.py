"""Pictures of maps and clouds."""

import importlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..cloud.scan import sample
from ..errors import OutputError
from ..geometry import Array
from ..mapping.grid.occupancy import GridMap
from ..mapping.trajectory import Flag, Trajectory
from .maps.nav2_map import greys
from .output import writing

_MOST_DOTS = 30_000  # of one cloud


def draw_overview(
    path: Path,
    grid: GridMap,
    trajectory: Trajectory,
    flags: Array,
    is_opened: bool,
    closures: Array,
) -> None:
    """The map, the closed loops, and the path: where it was lost, degenerate and localised."""
    height, width = grid.cells.shape
    figure = new_figure(11, float(np.clip(11 * height / width, 4, 13)) + 0.5)
    axes, (x, y) = figure.subplots(), grid.origin
    extent = x, x + width * grid.resolution, y, y + height * grid.resolution
    axes.imshow(greys(grid), "gray", vmin=0, vmax=255, extent=extent)
    xs, ys = trajectory.poses[:, :2, 3].T
    axes.plot(xs, ys, color="tab:blue", linewidth=0.7, label="path")
    if len(closures):
        lines = np.concatenate([closures, np.full_like(closures[:, :1], np.nan)], 1).reshape(-1, 3)
        style = {"color": "tab:green", "linewidth": 0.5, "marker": ".", "markersize": 2}
        axes.plot(lines[:, 0], lines[:, 1], label=f"{len(closures)} closures", **style)
    if is_opened:
        localised = flags & Flag.LOCALISED > 0
        for chosen, colour, words in ((~localised, "gold", "not "), (localised, "limegreen", "")):
            label = f"{chosen.sum()} scans {words}localised"
            axes.plot(xs[chosen], ys[chosen], ".", color=colour, ms=4, zorder=1.5, label=label)
    if (degenerate := flags & Flag.DEGENERATE > 0).any():
        label = f"{degenerate.sum()} scans degenerate"
        axes.plot(xs[degenerate], ys[degenerate], ".", color="tab:purple", ms=4, label=label)
    if (lost := trajectory.lost).any():
        axes.plot(xs[lost], ys[lost], "x", color="tab:red", label=f"{lost.sum()} scans lost")
    axes.plot(xs[:1], ys[:1], "o", color="tab:orange", label="start")
    axes.set(xlabel="x (m)", ylabel="y (m)", facecolor="#cdcdcd")
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncol=4, frameon=False)
    save_figure(path, figure)


def draw_clouds(path: Path, panels: Mapping[str, Mapping[str, Array]]) -> None:
    """A column for each panel of named clouds: from above and, in 3D, from the side."""
    dots = {
        title: {name: sample(points, _MOST_DOTS) for name, points in clouds.items()}
        for title, clouds in panels.items()
    }
    is_3d = any(p.shape[1] == 3 and p[:, 2].any() for each in dots.values() for p in each.values())
    figure = new_figure(max(7 * len(dots), 10), 11 if is_3d else 7)
    shape = {"height_ratios": [2, 1][: 1 + is_3d]}
    rows = figure.subplots(1 + is_3d, len(dots), squeeze=False, gridspec_kw=shape)
    for column, (title, clouds) in zip(rows.T, dots.items(), strict=True):
        together = np.concatenate(list(clouds.values()))
        low, high = np.quantile(together, [0.04, 0.96], axis=0)
        low, high = low - 0.3 * (high - low) - 1e-6, high + 0.3 * (high - low) + 1e-6
        for up, axes in enumerate(column, 1):
            for name, points in clouds.items():
                size = 1.0 if len(points) > 3000 else 3
                axes.plot(points[:, 0], points[:, up], ".", ms=size, mew=0, label=name)
            axes.set(xlim=(low[0], high[0]), ylim=(low[up], high[up]), aspect="equal")
            axes.set(xlabel="x", ylabel="xyz"[up])
        column[0].set_title(title)
        column[0].legend(markerscale=6, loc="upper right")
    save_figure(path, figure)


def new_figure(width: float, height: float) -> Any:
    try:
        figures = importlib.import_module("matplotlib.figure")
    except ImportError as error:
        raise OutputError("pictures need Matplotlib: pip install matplotlib") from error
    return figures.Figure((width, height), dpi=110, constrained_layout=True)


def save_figure(path: Path, figure: Any) -> None:
    kind = path.suffix.lower().lstrip(".") or "png"
    if kind not in figure.canvas.get_supported_filetypes():
        raise OutputError(f"cannot draw {path}: use a name that ends in .png, .svg or .pdf")
    with writing(path) as file:
        figure.savefig(file, format=kind)
