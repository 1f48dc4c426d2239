"""Where the records of a map end, if a kill or a power cut may have torn the last append."""

import logging
from pathlib import Path

from ...errors import InputError
from .manifest import Manifest
from .records import end_of_intact_records

_log = logging.getLogger(__name__)
_GRAPH_MEMBER = b"node_poses.npy"  # Each append of version 2 has one record with this array.
_MENTIONS_PER_MEMBER = 2  # A zip file names a member before its data, and in its directory.


def usable_size(path: Path, manifest: Manifest) -> int:
    """In bytes. An append counts whole or not at all, since any of its pages may be missing."""
    size = path.stat().st_size
    if manifest.size is not None:
        if size != manifest.size:
            raise InputError(f"{path} is damaged: it has {size} of {manifest.size} bytes")
        return size

    if manifest.last_append is None:
        usable = _usable_size_of_version_2(path)
    else:
        start, end = manifest.last_append
        if size < start:
            raise InputError(f"{path} is damaged: it has {size} of {start} bytes")
        usable = end if end_of_intact_records(path, start) >= end else start
    if usable < size:
        _log.warning(
            "%s: ignoring its last %d bytes, a write that never ended", path, size - usable
        )
    return usable


def _usable_size_of_version_2(path: Path) -> int:
    """It did not note its appends. Damage is in a synced one if more than one comes after it."""
    intact = end_of_intact_records(path, start=0)
    with path.open("rb") as file:
        file.seek(intact)
        rest = file.read()
    if rest.count(_GRAPH_MEMBER) > _MENTIONS_PER_MEMBER:
        raise InputError(f"{path} is damaged at byte {intact}")
    return intact
