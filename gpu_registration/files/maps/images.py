"""A map's image as map_server sees it: greys of 8 bits, and which pixels are not opaque."""

import importlib
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, one_line
from ...geometry import Array
from ..text import check_readable
from .pgm import WHITE_16_BIT, is_pgm, read_pgm, to_8_bits
from .size_limit import MAX_CELLS, check_size

_BLOCK_PIXELS = 1 << 18  # that are converted at once, to bound the memory
_OPAQUE = 255  # alpha
# Rec. 601 luma in 1024ths of red, green and blue, as in GraphicsMagick, which map_server reads by.
_LUMA_WEIGHTS = np.array([306, 601, 117], np.uint32)


class GreyImage(NamedTuple):
    greys: Array
    """From 0, black, to 255, with the top row first."""
    is_transparent: Array | None = None
    """Whether each pixel is less than opaque. It is None if no pixel is."""


def read_image(path: Path) -> GreyImage:
    """An image that is too large is refused by its header, before it is decoded."""
    check_readable(path)
    try:
        return GreyImage(read_pgm(path)) if is_pgm(path) else _read_with_pillow(path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or one_line(error)}") from error


def _read_with_pillow(path: Path) -> GreyImage:
    try:
        pillow = importlib.import_module("PIL.Image")
    except ImportError as error:
        raise InputError(f"{path} needs Pillow: install it, or save the image as PGM") from error

    try:
        with warnings.catch_warnings():
            # Pillow warns from half of its limit on. The limit itself is the whole process's, and
            # so it is not ours to raise.
            warnings.simplefilter("ignore", pillow.DecompressionBombWarning)
            with pillow.open(path) as image:
                check_size(str(path), image.width, image.height)
                return _converted_in_blocks(image)
    except InputError:
        raise
    except pillow.DecompressionBombError as error:
        raise InputError(
            f"{path} is too large: the limit is {2 * pillow.MAX_IMAGE_PIXELS:,} cells in this "
            f"format, and {MAX_CELLS:,} as PGM"
        ) from error
    except Exception as error:  # the library raises errors of every kind
        raise InputError(f"{path} is cut off, damaged or no image: {one_line(error)}") from error


def _converted_in_blocks(image: Any) -> GreyImage:
    width, height = image.size
    greys = np.empty((height, width), np.uint8)
    is_transparent = None
    rows_per_block = max(_BLOCK_PIXELS // width, 1)
    for top in range(0, height, rows_per_block):
        bottom = min(top + rows_per_block, height)
        block_greys, block_is_transparent = _converted(image.crop((0, top, width, bottom)))
        greys[top:bottom] = block_greys
        if block_is_transparent.any():
            if is_transparent is None:
                is_transparent = np.zeros((height, width), bool)
            is_transparent[top:bottom] = block_is_transparent
    return GreyImage(greys, is_transparent)


def _converted(image: Any) -> tuple[Array, Array]:
    """The greys of an image of Pillow's, and whether each pixel is less than opaque."""
    if image.mode.startswith("I"):
        # These are greys of 16 bits, which Pillow's own conversion would clip and not scale.
        samples = np.asarray(image).clip(0, WHITE_16_BIT).astype(np.uint16)
        is_transparent = np.isin(samples, image.info.get("transparency", []))
        return to_8_bits(samples, WHITE_16_BIT), is_transparent
    rgba = np.asarray(image.convert("RGBA"))
    luma = rgba[..., :3] @ _LUMA_WEIGHTS // _LUMA_WEIGHTS.sum()
    return luma, rgba[..., 3] < _OPAQUE
