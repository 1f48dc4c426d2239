"""Register one cloud file to another."""

import argparse
import dataclasses
import json
from pathlib import Path

import numpy as np

from ..files.clouds.reading import read_points
from ..files.output import prepare_folder
from ..files.pictures import draw_clouds
from ..files.tables import Table
from ..registration.api import register
from ..settings import METHODS
from .options import declare_settings, settings_of


def declare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", type=Path, help="PLY, PCD, KITTI .bin, .npy, LAS, E57 or text")
    parser.add_argument("target", type=Path)
    parser.add_argument("--method", choices=METHODS)
    parser.add_argument("--initial", type=Path, metavar="FILE", help="a 4x4 guess, as text")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw before and after")
    declare_settings(parser)


def execute(options: argparse.Namespace) -> None:
    settings = settings_of(options, method=options.method)
    if options.plot:
        prepare_folder(options.plot.parent)
    source = read_points(options.source, settings.file_unit)
    target = read_points(options.target, settings.file_unit)
    initial = Table(options.initial).rows() if options.initial else None
    result = register(source, target, initial=initial, **dataclasses.asdict(settings))
    if options.json:
        print(json.dumps(dataclasses.asdict(result), default=np.ndarray.tolist))
    else:
        print("\n".join(" ".join(f"{value:15.9f}" for value in row) for row in result.transform))
        print(
            "converged" if result.converged else f"NOT converged: {result.reason}",
            f"rmse {result.rmse:.4g}, overlap {result.overlap:.0%}, {result.iterations} iterations",
            sep="\n",
        )
    if options.plot:
        size = source.shape[1]
        pose = result.transform
        moved = source[source.any(axis=1)] @ pose[:size, :size].T + pose[:size, 3]
        before = {"target": target, "source": source}
        after = {"target": target, "source": moved}
        draw_clouds(options.plot, {"before": before, "after": after})
