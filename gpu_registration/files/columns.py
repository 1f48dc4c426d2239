"""What the names in a table's header mean: which columns hold a position, a turn and a time."""

import collections
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

LENGTHS = {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "us-ft": 1200 / 3937}
_UNITS = {
    **LENGTHS,
    **{"km": 1e3, "dm": 0.1, "um": 1e-6, "µm": 1e-6, "in": 0.0254, "ftus": LENGTHS["us-ft"]},
    **{"meter": 1.0, "metre": 1.0, "feet": 0.3048, "foot": 0.3048, "inch": 0.0254, "inche": 0.0254},
    **{
        f"{p}{m}": size
        for p, size in (("centi", 0.01), ("milli", 0.001))
        for m in ("meter", "metre")
    },
    **{"s": 1.0, "sec": 1.0, "second": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9},
    **{"msec": 1e-3, "usec": 1e-6, "nsec": 1e-9, "nanosec": 1e-9, "nanosecond": 1e-9},
    **{"millisecond": 1e-3, "microsecond": 1e-6, "rad": 1.0, "radian": 1.0},
    **dict.fromkeys(("deg", "degree", "°"), math.pi / 180),
}
_COMPASS = {
    **dict.fromkeys(("e", "east", "easting", "rechtswert"), "x"),
    **dict.fromkeys(("n", "north", "northing", "hochwert"), "y"),
    **dict.fromkeys(
        ("u", "up", "h", "height", "elev", "elevation", "alt", "altitude", "rl", "höhe"), "z"
    ),
}
_OF_PLACE = {"p", "t", "pos", "position", "point", "points", "coord", "coordinate", "xyz"}
_OF_PLACE |= {"translation", "trans"}
_OF_OTHERS = {"v", "vel", "velocity", "speed", "twist", "linear", "angular", "w", "gyro", "omega"}
_OF_OTHERS |= {"a", "acc", "accel", "acceleration", "b", "bias", "n", "nor", "normal", "normals"}
_OF_OTHERS |= {"s", "sd", "std", "sigma", "cov", "covariance", "var", "error", "d", "pixel"}
_OF_OTHERS |= {"q", "quat", "quaternion", "r", "rot", "rotation", "ori", "orientation"}
_TIMES = "stamp", "timestamp", "time", "times", "t", "ts", "utime"
_POLAR = {"lat", "latitude", "lon", "long", "longitude", "range", "distance", "azimuth", "angle"}
_FAMILIAR = {*"xyz", *_TIMES, *_POLAR, "intensity", "reflectivity", "ring", "id", "index"}


class Column(NamedTuple):
    place: int
    unit: float | None = None
    """In metres, seconds or radians, if the header gives one."""


class Header:
    def __init__(self, names: Sequence[str], units: Sequence[str] = ()) -> None:
        """`units` is a row of those under the names, if there is one."""
        self.names = list(names)
        self._words: list[list[str]] = []
        self._columns: list[Column] = []
        for place, name in enumerate(names):
            bracketed = re.findall(r"[(\[](.*?)[)\]]", name) + list(units[place : place + 1])
            words = _words(re.sub(r"[(\[]\D*?[)\]]", " ", name))
            unit = next(filter(None, map(unit_of, bracketed)), None)
            if unit is None and len(words) > 1 and (unit := unit_of(words[-1])):
                words = words[:-1]
            self._words.append([word for word in words if word != "in"])
            self._columns.append(Column(place, unit))

    @property
    def is_familiar(self) -> bool:
        """Whether any name is a usual one, so that this is no title."""
        return any(_FAMILIAR.intersection(words) for words in self._words)

    @property
    def is_polar(self) -> bool:
        return any(_POLAR.intersection(words) for words in self._words)

    def position(self) -> list[Column] | None:
        """x, y and, if there is one, z. None unless one set of names is the plainest."""
        ranked = collections.defaultdict(list)
        for stem, axes in self._vectors().items():
            if (
                {"x", "y"} <= axes.keys()
                and "w" not in axes
                and not _OF_OTHERS.intersection(stem[:1] if stem[:1] == ("p",) else stem)
            ):
                plainness = "z" not in axes, bool(stem), not _OF_PLACE.intersection(stem)
                ranked[plainness].append([axes[axis] for axis in "xyz" if axis in axes])
        best = ranked[min(ranked)] if ranked else []
        by_compass = {
            _COMPASS.get(" ".join(w)): c for w, c in zip(self._words, self._columns, strict=True)
        }
        if not best and {"x", "y"} <= by_compass.keys():
            best = [[by_compass[axis] for axis in "xyz" if axis in by_compass]]
        if len(best) != 1:
            return None
        (found,), height = best, self.named("z") or by_compass.get("z")
        return [*found, height] if len(found) == 2 and height else found

    def quaternion(self) -> list[Column] | None:
        """As x, y, z, w."""
        found = [axes for axes in self._vectors().values() if len(axes) == 4]
        if len(found) == 1:
            return [found[0][axis] for axis in "xyzw"]
        numbered = [column for k in (1, 2, 3, 0) if (column := self.named(f"q {k}"))]
        return numbered if len(numbered) == 4 else None

    def angles(self) -> list[Column] | None:
        """Roll, pitch and yaw; or yaw alone."""
        yaw = self.named("yaw") or self.named("theta")
        tilt = [column for name in ("roll", "pitch") if (column := self.named(name))]
        return [*tilt, yaw] if yaw and len(tilt) != 1 else None

    def time(self) -> list[Column]:
        """One column, or those of seconds and of nanoseconds, which add up."""
        pairs = [(words[-1:], c) for words, c in zip(self._words, self._columns, strict=True)]
        parts = {
            c.unit if last[0] in _TIMES else unit_of(last[0]): c
            for last, c in pairs
            if last and (last[0] in _TIMES or "sec" in last[0])
        }
        if 1.0 in parts and 1e-9 in parts:
            return [parts[unit]._replace(unit=unit) for unit in (1.0, 1e-9)]
        named = [c for name in _TIMES for last, c in pairs if last == [name]]
        return named[:1] or [c._replace(unit=unit) for unit, c in parts.items() if unit][:1]

    def named(self, name: str) -> Column | None:
        pairs = zip(self._words, self._columns, strict=True)
        return next((column for words, column in pairs if " ".join(words) == name), None)

    def _vectors(self) -> dict[tuple[str, ...], dict[str, Column]]:
        """The columns that name an axis, gathered by the rest of their name."""
        vectors: dict[tuple[str, ...], dict[str, Column]] = collections.defaultdict(dict)
        for words, column in zip(self._words, self._columns, strict=True):
            if (
                words[-1:] in (["0"], ["1"], ["2"])
                and _OF_PLACE.intersection(words[:-1]) - {"t"}
                and not set("xyz") & set(words)
            ):
                words = [*words[:-1], "xyz"[int(words[-1])]]  # as ParaView has it
            if places := [k for k, word in enumerate(words) if word in ("x", "y", "z", "w")]:
                at = places[-1]
                vectors[(*words[:at], *words[at + 1 :])].setdefault(words[at], column)
        return vectors


def unit_of(word: str) -> float | None:
    word = word.strip(" []()").lower()
    return _UNITS.get(word) or _UNITS.get(word.removesuffix("s") if len(word) > 3 else "")


def _words(name: str) -> list[str]:
    spaced = re.sub(r"([a-z])([A-Z])", r"\1 \2", name).lower()
    spaced = re.sub(r"\b(pos|quat|rot|vel|acc|[a-z])([xyzw])\b", r"\1 \2", spaced.replace("_", " "))
    return re.findall(r"[^\W\d]+|\d+|°", spaced.replace("time stamp", "timestamp"))
