"""Whether the hot loops are vectorised, from the disassembly of the x86_64 build."""

import importlib
import re
import subprocess
from collections.abc import Iterator
from pathlib import Path

from .report import Row

_HOT = """voxel_keys deskew_points fit_surfaces match_points match_planes match_discs match_voxels
    nearest_by_brute_force own_histograms match_descriptors find_compatible pairwise_spectrum
    projected_energy fit_voxels trace_misses bound_boxes"""


def vectors(_: Path) -> Iterator[Row]:
    library = str(importlib.import_module("gpu_registration.compute._cpu").__file__)
    functions = subprocess.check_output(["objdump", "-dC", library], text=True).split("\n\n")
    for kernel in _HOT.split():
        row: Row = {"kernel": kernel}
        for level in ("avx2", "avx512"):
            code = "".join(
                f for f in functions if re.match(rf".*Loop<.*\b{kernel}\b.*::{level}\(", f)
            )
            row[f"packed arithmetic, {level}"] = len(
                re.findall(r"\tv(?:add|sub|mul|fn?m\w+)ps .*[yz]mm", code)
            )
        yield row
