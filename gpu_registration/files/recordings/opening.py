"""Telling what kind of recording a path holds; the public `read_scans`."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ...cloud.scan import Scan
from ...errors import InputError
from ...sensors.topics import advice_on_packets
from ...settings import Settings
from ..clouds.reading import READERS
from ..folders import files_in
from ..text import check_readable
from .carmen import CarmenLog
from .cloud_folder import CloudFolder, cloud_files
from .ouster_files import ByteDump, SdkRecording, is_byte_dump
from .pcap import VelodyneCapture, vendor_of
from .recording import Recording

_BAG_SUFFIXES = ".bag", ".active", ".db3", ".mcap", ".zstd"


def read_scans(path: str | os.PathLike[str], **settings: Any) -> Iterator[Scan]:
    """The scans of a bag, CARMEN log, KITTI or cloud folder, or packet capture, in order."""
    return open_recording(Path(path), Settings.parse(settings)).scans()


def open_recording(path: Path, settings: Settings) -> Recording:
    check_readable(path)
    suffix = path.suffix.lower()
    if path.name == "metadata.yaml":
        return _open_folder(path.parent, settings)
    if path.is_dir():
        return _open_folder(path, settings)
    if suffix in _BAG_SUFFIXES:
        return _open_bag(path, settings)
    if suffix in (".pcap", ".pcapng", ".osf"):
        vendor = "" if suffix == ".osf" else vendor_of(path)
        if vendor not in ("", "Velodyne"):
            raise InputError(f"{path} cannot be read: {advice_on_packets(vendor)}")
        return VelodyneCapture(path, settings) if vendor else SdkRecording(path, settings)
    if suffix in (".csv", ".txt") and is_byte_dump(path):
        return ByteDump(path, settings)
    if suffix in READERS and not (suffix == ".txt" and _mentions_lasers(path)):
        return CloudFolder(path, [path], settings)
    return CarmenLog(path, settings)


def _open_folder(folder: Path, settings: Settings) -> Recording:
    try:
        if files_in(folder, _BAG_SUFFIXES):
            return _open_bag(folder, settings)
        dumps = [path for path in files_in(folder, {".csv"})[:10] if is_byte_dump(path)]
        files = cloud_files(folder)
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}") from error
    if dumps:
        return ByteDump(dumps[0], settings)
    if not files:
        raise InputError(f"{folder} holds no bag and no cloud files")
    return CloudFolder(folder, files, settings)


def _open_bag(path: Path, settings: Settings) -> Recording:
    try:  # The node must run without the libraries that these import.
        from .bags.bag import bag_files
        from .bags.recording import BagRecording
    except ImportError as error:
        raise InputError(f"reading bags needs {error.name}: pip install rosbags mcap") from error
    return BagRecording(path, bag_files(path, _BAG_SUFFIXES) if path.is_dir() else [path], settings)


def _mentions_lasers(path: Path) -> bool:
    with path.open("rb") as file:
        return b"LASER" in file.read(1 << 18).replace(b"\0", b"")
