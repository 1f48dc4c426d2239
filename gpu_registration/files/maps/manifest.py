"""atlas.json: the format of a map, and how much of its records is whole."""

import json
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError
from ..text import read_text

MANIFEST = "atlas.json"
VERSION = 3  # version 1 had only the grid and the cloud, and version 2 had no revisits
_FORMAT = "gpu_registration map"


class Manifest(NamedTuple):
    size: int | None
    """Of the records in bytes, once they are finished."""
    has_cloud: bool = False
    last_append: tuple[int, int] | None = None
    """Until then, the bytes at which the latest append starts and ends. All before it is synced."""

    def text(self) -> str:
        values = {
            "format": _FORMAT,
            "version": VERSION,
            "bytes": self.size,
            "cloud": self.has_cloud,
            "last_append": self.last_append,
        }
        return json.dumps(values, indent=2) + "\n"


def read_manifest(path: Path) -> Manifest:
    damaged = InputError(f"{path} is damaged: it does not describe a map")
    try:
        values = json.loads(read_text(path))
    except (ValueError, RecursionError):
        raise damaged from None
    if not isinstance(values, dict) or values.get("format") != _FORMAT:
        raise damaged
    version = values.get("version")
    if type(version) is not int:
        raise damaged
    if version > VERSION:
        raise InputError(
            f"{path} is of map format {version}, and this release reads up to {VERSION}: "
            "upgrade gpu_registration"
        )
    if "bytes" not in values or not isinstance(values["bytes"], int | None):
        raise damaged
    manifest = Manifest(values["bytes"], has_cloud=bool(values.get("cloud")))
    match values.get("last_append"):
        case None:
            return manifest
        case [int(start), int(end)] if 0 <= start <= end:
            return manifest._replace(last_append=(start, end))
    raise damaged
