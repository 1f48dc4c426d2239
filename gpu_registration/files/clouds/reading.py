"""Cloud files: PLY, PCD, KITTI, NumPy, text, LAS, LAZ and E57."""

import importlib
import io
import itertools
import logging
import math
import re
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import IO, NamedTuple

import numpy as np

from ...cloud.scan import sample
from ...errors import InputError, RegistrationError, one_line
from ...geometry import Array
from ...sensors.point_cloud import TIME_FIELDS
from ..columns import LENGTHS
from ..text import check_readable, lines_of
from .las_units import declared_units
from .text_clouds import read_text_cloud

_log = logging.getLogger(__name__)
MAX_FILE_POINTS = 1 << 28
UNITS = {"auto": 1.0, **LENGTHS}
_MAX_MEDIAN_RADIUS = 150.0  # Half of any lidar's points lie within this many metres of the middle.


class CloudFile(NamedTuple):
    points: Array
    times: Array | None = None
    """As the file has them."""
    units: Array | None = None
    """Metres along each axis, where the file declares that."""


def read_cloud(path: Path, unit: str = "auto") -> CloudFile:
    """(n, 3) points; (n, 2) from a table of two columns. A `unit` overrules the file's own."""
    check_readable(path)
    if path.suffix.lower() not in READERS or path.is_dir():
        raise InputError(f"{path} is no cloud file; those end in {', '.join(READERS)}")
    try:
        with np.errstate(all="ignore"):
            cloud = READERS[path.suffix.lower()](path)
    except RegistrationError:
        raise
    except ImportError as error:
        raise InputError(f"{path} needs {error.name}: pip install {error.name}") from error
    except Exception as error:  # The libraries raise errors of every kind.
        raise InputError(f"{path} is cut off or damaged: {one_line(error)}") from error
    points = cloud.points
    if points.dtype not in (np.float32, float):
        points = points.astype(float)
    scale = cloud.units if unit == "auto" and cloud.units is not None else UNITS[unit]
    return cloud._replace(points=points if np.all(scale == 1) else points * scale)


def read_points(path: Path, unit: str) -> Array:
    """For matching, which works in any unit: a doubtful one gets only a warning."""
    points, _, declared = read_cloud(path, unit)
    if not len(points):
        raise InputError(f"{path} holds no points")
    if unit == "auto" and declared is None and (complaint := unit_complaint(path, points)):
        _log.warning("%s; until then, results are in the file's own unit", complaint)
    return points


def unit_complaint(path: Path, points: Array) -> str:
    """A complaint about a cloud that is far too large to be in metres, else nothing."""
    some = sample(points)
    size = np.median(np.linalg.norm(some - np.median(some, axis=0), axis=1)) if len(some) else 0
    if size < _MAX_MEDIAN_RADIUS:
        return ""
    return (
        f"{path} seems to be in millimetres or centimetres, since half its points lie over "
        f"{size:.0f} from their middle; set file_unit to mm, cm, ft or m"
    )


def _ply(path: Path) -> CloudFile:
    header = _header(path, "end_header")
    count = _claimed_count(path, header, r"element\s+vertex\s+(\d+)", min_point_bytes=3)
    if not count:
        return CloudFile(np.zeros((0, 3)))
    with _opened(path, header) as file:
        loaded = importlib.import_module("trimesh.exchange.ply").load_ply(
            file, fix_texture=False, skip_materials=True
        )
    points = np.asarray(loaded["vertices"])
    raw = loaded["metadata"]["_ply_raw"]["vertex"]
    if points.shape != (count, 3) or points.dtype.kind not in "fiu":
        raise ValueError(f"its header claims {count} points, but they are not all there")
    time_fields = [name for name in TIME_FIELDS if name in raw["properties"]]
    return CloudFile(points, np.ravel(raw["data"][time_fields[0]]) if time_fields else None)


def _pcd(path: Path) -> CloudFile:
    header = _header(path, "DATA")
    min_point_bytes = 0.05 if "compressed" in header else 3
    count = _claimed_count(path, header, r"\nPOINTS\s+(\d+)", min_point_bytes=min_point_bytes)
    if not count:
        return CloudFile(np.zeros((0, 3)))
    with _opened(path, header) as file:
        table = np.atleast_1d(
            importlib.import_module("pypcd4").PointCloud.from_fileobj(file).pc_data
        )
    if len(table) != count:
        raise ValueError(f"its header claims {count} points, but it holds {len(table)}")
    return _from_fields(path, table)


def _kitti(path: Path) -> CloudFile:
    size = path.stat().st_size
    if size % 16:
        raise ValueError(f"{size} bytes are no whole number of x, y, z, reflectance in float32")
    _check_count(path, size // 16)
    return CloudFile(np.fromfile(path, "<f4").reshape(-1, 4)[:, :3])


def _npy(path: Path) -> CloudFile:
    array = np.load(path, mmap_mode="r")
    _check_count(path, array.size if array.dtype.names else math.prod(array.shape[:-1]))
    if array.dtype.names:
        return _from_fields(path, array.reshape(-1))
    if array.ndim != 2 or array.shape[1] < 2 or array.dtype.kind not in "fiu":
        raise InputError(f"{path} holds {array.dtype} of shape {array.shape}, not rows of points")
    return CloudFile(np.array(array[:, :3]))


def _text(path: Path) -> CloudFile:
    points, units = read_text_cloud(path)
    return CloudFile(points, units=units)


def _las(path: Path) -> CloudFile:
    if path.suffix.lower() == ".laz":
        _survey_library("lazrs", path)
    with _survey_library("laspy", path).open(path) as reader:
        count = reader.header.point_count
        filled = 0
        _check_count(path, count, min_point_bytes=0.02)
        units = declared_units(path, [*reader.header.vlrs, *(reader.header.evlrs or ())])
        points = np.empty((count, 3))
        for chunk in reader.chunk_iterator(1 << 20):
            points[filled : filled + len(chunk)] = np.column_stack([chunk.x, chunk.y, chunk.z])
            filled += len(chunk)
    if filled < count:
        raise ValueError(f"its header claims {count} points, but it holds {filled}")
    return CloudFile(points, units=units)


def _e57(path: Path) -> CloudFile:
    """All of the file's scans, under the poses that it gives them."""
    with _survey_library("pye57", path).E57(str(path)) as file:
        scans = range(file.scan_count)
        _check_count(path, sum(file.get_header(k).point_count for k in scans), min_point_bytes=0.02)
        parts = [file.read_scan(k, ignore_missing_fields=True) for k in scans]
    columns = [np.concatenate([part[f"cartesian{axis}"] for part in parts]) for axis in "XYZ"]
    return CloudFile(np.column_stack(columns), units=np.ones(3))


def _survey_library(name: str, path: Path) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(f"{path} needs {name}: pip install 'gpu_registration[survey]'") from error


def _from_fields(path: Path, table: Array) -> CloudFile:
    names = {name.lower(): name for name in table.dtype.names or ()}
    if not {"x", "y", "z"} <= set(names):
        raise InputError(f"{path} needs fields x, y and z, but has {', '.join(names)}")
    time_fields = [names[name] for name in TIME_FIELDS if name in names]
    points = np.column_stack([table[names[axis]] for axis in "xyz"])
    return CloudFile(points, np.array(table[time_fields[0]]) if time_fields else None)


def _header(path: Path, last: str) -> str:
    header = ""
    for line in itertools.islice(lines_of(path), 1000):
        header += line
        if line.lstrip().startswith(last):
            return header
    raise ValueError(f"its header has no {last} line")


def _opened(path: Path, header: str) -> IO[bytes]:
    """The libraries want ASCII files spaced just so."""
    if not re.search(r"(format|DATA)\s+ascii", header):
        return path.open("rb")
    lines = (" ".join(words) for line in lines_of(path) if (words := line.split()))
    return io.BytesIO("\n".join(lines).encode() + b"\n")


def _claimed_count(path: Path, header: str, pattern: str, min_point_bytes: float) -> int:
    if not (found := re.search(pattern, header)):
        raise ValueError("its header gives no number of points")
    _check_count(path, int(found[1]), min_point_bytes)
    return int(found[1])


def _check_count(path: Path, count: int, min_point_bytes: float = 0.0) -> None:
    """Refuse a number of points that cannot be right, before memory is allocated for them."""
    if count * min_point_bytes > path.stat().st_size:
        raise ValueError(f"its header claims {count} points, more than its size can hold")
    if count > MAX_FILE_POINTS:
        raise InputError(f"{path} has {count} points; the limit is {MAX_FILE_POINTS}")


READERS: dict[str, Callable[[Path], CloudFile]] = {
    ".ply": _ply,
    ".pcd": _pcd,
    ".bin": _kitti,
    ".npy": _npy,
    ".las": _las,
    ".laz": _las,
    ".e57": _e57,
    **dict.fromkeys((".txt", ".csv", ".tsv", ".xyz", ".pts", ".asc", ".3d"), _text),
}
