"""Nav2 maps made by hand, and map_server's rules pixel by pixel as the answer to test against."""

import io
import math
import struct

import numpy as np
from PIL import Image

EVERY_GREY = np.arange(256, dtype=np.uint8).reshape(8, 32)
DEFAULTS = {"mode": "trinary", "negate": 0, "free_thresh": 0.196, "occupied_thresh": 0.65}


def described(folder, image, **values):
    """The path of a description, with the bytes of its image beside it."""
    (folder / "image").write_bytes(image)
    values = {"image": "image", "resolution": 0.5, "origin": [1, 2, 0]} | DEFAULTS | values
    (folder / "a.yaml").write_text("".join(f"{name}: {value}\n" for name, value in values.items()))
    return folder / "a.yaml"


def binary_pgm(samples, maxval=255):
    height, width = np.shape(samples)
    raster = np.asarray(samples, "u1" if maxval < 256 else ">u2").tobytes()
    return f"P5\n{width} {height}\n{maxval}\n".encode() + raster


def ascii_pgm(samples, maxval=255):
    height, width = np.shape(samples)
    raster = "\n".join(" ".join(map(str, row)) for row in np.asarray(samples).tolist())
    return f"P2\n{width} {height}\n{maxval}\n{raster}".encode()


def encoded(pixels, kind="png", mode=None, **options):
    image, file = Image.fromarray(pixels), io.BytesIO()
    (image.convert(mode) if mode else image).save(file, kind, **options)
    return file.getvalue()


def single(number):
    """Rounded to a C float."""
    return struct.unpack("f", struct.pack("f", number))[0]


def published_value(grey, alpha, mode, negate, free_thresh, occupied_thresh):
    """map_server's answer for one pixel."""
    if mode == "raw":
        return grey if grey <= 100 else -1
    if alpha < 255:
        return -1
    p = single(grey / 255) if negate else single(1 - single(grey / 255))
    if p <= single(free_thresh):
        return 0
    if p >= single(occupied_thresh):
        return 100
    if mode == "trinary":
        return -1
    fraction = single(single(p - single(free_thresh)) / single(occupied_thresh - free_thresh))
    return math.floor(single(fraction * 100) + 0.5)


def matching_value(grey, alpha, mode, negate, free_thresh, occupied_thresh):
    if mode != "raw":
        if grey == (50 if negate else 205):
            return -1
        return published_value(grey, alpha, "trinary", negate, free_thresh, occupied_thresh)
    if grey > 100:
        return -1
    if grey / 100 <= free_thresh:
        return 0
    return 100 if grey / 100 >= occupied_thresh else -1


def by_pixel(value_of, greys, alphas, rules):
    rows = zip(greys.tolist(), alphas.tolist(), strict=True)
    return [[value_of(*pixel, **rules) for pixel in zip(*row, strict=True)] for row in rows][::-1]
