"""Writing clouds as PLY."""

from collections.abc import Iterable
from pathlib import Path

from ...geometry import Array
from ..output import writing


def write_ply(path: Path, count: int, parts: Iterable[Array], precise: bool = False) -> None:
    """Written part by part, which no library does; `precise` is for coordinates such as UTM."""
    kind, dtype = ("double", "<f8") if precise else ("float", "<f4")
    properties = "".join(f"property {kind} {axis}\n" for axis in "xyz")
    header = (
        f"ply\nformat binary_little_endian 1.0\nelement vertex {count}\n{properties}end_header\n"
    )
    with writing(path) as file:
        file.write(header.encode())
        for points in parts:
            file.write(points.astype(dtype).tobytes())
