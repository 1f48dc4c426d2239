"""The unit of length that a LAS file declares, in its WKT or in its GeoTIFF keys."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...geometry import Array
from ..columns import LENGTHS

_HORIZONTAL_UNIT_KEY = 3076
_VERTICAL_UNIT_KEY = 4099
_BY_EPSG_CODE = {9001: LENGTHS["m"], 9002: LENGTHS["ft"], 9003: LENGTHS["us-ft"]}


def declared_units(path: Path, records: Iterable[Any]) -> Array | None:
    """Metres along x, y and z. Heights share the horizontal unit unless they have their own."""
    horizontal = vertical = None
    for record in records:
        geo_keys = getattr(record, "geo_keys", ())
        units = {key.id: _BY_EPSG_CODE.get(key.value_offset) for key in geo_keys}
        horizontal = horizontal or units.get(_HORIZONTAL_UNIT_KEY)
        vertical = vertical or units.get(_VERTICAL_UNIT_KEY)
        wkt = getattr(record, "string", None)
        if isinstance(wkt, str) and "[" in wkt:
            horizontal_wkt, *vertical_wkt = re.split(r"VERT_?CR?S", wkt, maxsplit=1)
            is_projected = re.search(r"PROJCR?S", horizontal_wkt)
            if re.search(r"GEOGCR?S", horizontal_wkt) and not is_projected:
                raise InputError(
                    f"{path} is in degrees of latitude and longitude: project it first"
                )
            horizontal = _last_unit(horizontal_wkt) or horizontal
            vertical = _last_unit("".join(vertical_wkt)) or vertical
    if horizontal is None:
        return None
    return np.array([horizontal, horizontal, vertical or horizontal])


def _last_unit(text: str) -> float | None:
    units = re.findall(r'\b(?:LENGTH)?UNIT\s*\[\s*"([^"]*)"\s*,\s*([\d.eE+-]+)', text)
    return float(units[-1][1]) if units and "degree" not in units[-1][0].lower() else None
