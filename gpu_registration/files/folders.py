"""Listing files in the order that people number them."""

import re
from collections.abc import Collection
from pathlib import Path


def files_in(folder: Path, suffixes: Collection[str]) -> list[Path]:
    found = [p for p in folder.iterdir() if p.suffix.lower() in suffixes and p.name[0] != "."]
    return sorted(found, key=_natural)


def _natural(path: Path) -> tuple[float, list[object]]:
    """scan2 comes before scan10, and the stamp 1.25 before 1.5."""
    parts = re.split(r"(\d+)", path.stem)
    stamp = float(path.stem) if re.fullmatch(r"\d+(\.\d+)?", path.stem) else 0.0
    return stamp, [int(part) if k % 2 else part.lower() for k, part in enumerate(parts)]
