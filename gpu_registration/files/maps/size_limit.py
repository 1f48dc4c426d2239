"""How large an opened grid may be."""

from ...errors import InputError

MAX_CELLS = 1 << 28
"""16,384 a side, or 819 m at 5 cm. It is eight times `GridTuning.max_cells`, to which our own grids
grow, and it keeps a small file that claims a huge image from using up the memory."""


def check_size(what: str, width: int, height: int) -> None:
    """`what` is the subject of the error's sentence."""
    if width * height > MAX_CELLS:
        raise InputError(
            f"{what} is too large: it has {width:,} by {height:,} cells, and the limit is "
            f"{MAX_CELLS:,} in all. Crop the map, or give it larger cells"
        )
