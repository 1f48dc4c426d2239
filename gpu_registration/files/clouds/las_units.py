"""The unit of length that a LAS file declares, in its WKT or in its GeoTIFF keys."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...geometry import Array
from ..columns import LENGTHS

_LINEAR, _VERTICAL = 3076, 4099  # keys
_BY_CODE = {9001: LENGTHS["m"], 9002: LENGTHS["ft"], 9003: LENGTHS["us-ft"]}  # EPSG's


def declared_units(path: Path, records: Iterable[Any]) -> Array | None:
    """Metres along x, y and z. Heights share the unit of the plan unless they have their own."""
    plan = height = None
    for record in records:
        keys = {key.id: _BY_CODE.get(key.value_offset) for key in getattr(record, "geo_keys", ())}
        plan, height = plan or keys.get(_LINEAR), height or keys.get(_VERTICAL)
        if isinstance(text := getattr(record, "string", None), str) and "[" in text:
            level, *upright = re.split(r"VERT_?CR?S", text, maxsplit=1)
            if re.search(r"GEOGCR?S", level) and not re.search(r"PROJCR?S", level):
                raise InputError(
                    f"{path} is in degrees of latitude and longitude: project it first"
                )
            plan, height = _last_unit(level) or plan, _last_unit("".join(upright)) or height
    return None if plan is None else np.array([plan, plan, height or plan])


def _last_unit(text: str) -> float | None:
    units = re.findall(r'\b(?:LENGTH)?UNIT\s*\[\s*"([^"]*)"\s*,\s*([\d.eE+-]+)', text)
    return float(units[-1][1]) if units and "degree" not in units[-1][0].lower() else None
