"""What the names in a table's header mean: which columns hold a position, a rotation and a time."""

import collections
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

LENGTHS = {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "us-ft": 1200 / 3937}
_UNITS_BY_SIZE = {
    1e3: ("km",),
    1.0: ("meter", "metre", "s", "sec", "second", "rad", "radian"),
    0.1: ("dm",),
    1e-2: ("centimeter", "centimetre"),
    1e-3: ("millimeter", "millimetre", "ms", "msec", "millisecond"),
    1e-6: ("um", "µm", "us", "µs", "usec", "microsecond"),
    1e-9: ("ns", "nsec", "nanosec", "nanosecond"),
    0.0254: ("in", "inch", "inche"),  # A plural loses its last letter before it is looked up.
    LENGTHS["ft"]: ("feet", "foot"),
    LENGTHS["us-ft"]: ("ftus",),
    math.pi / 180: ("deg", "degree", "°"),
}
_UNITS = LENGTHS | {name: size for size, names in _UNITS_BY_SIZE.items() for name in names}
_COMPASS = {
    **dict.fromkeys(("e", "east", "easting", "rechtswert"), "x"),
    **dict.fromkeys(("n", "north", "northing", "hochwert"), "y"),
    **dict.fromkeys(
        ("u", "up", "h", "height", "elev", "elevation", "alt", "altitude", "rl", "höhe"), "z"
    ),
}
_POSITION_WORDS = {"p", "t", "pos", "position", "point", "points", "coord", "coordinate", "xyz"}
_POSITION_WORDS |= {"translation", "trans"}
# With one of these words in its name, a column of x, y or z holds some other vector.
_OTHER_WORDS = {"v", "vel", "velocity", "speed", "twist", "linear", "angular", "w", "gyro", "omega"}
_OTHER_WORDS |= {"a", "acc", "accel", "acceleration", "b", "bias", "n", "nor", "normal", "normals"}
_OTHER_WORDS |= {"s", "sd", "std", "sigma", "cov", "covariance", "var", "error", "d", "pixel"}
_OTHER_WORDS |= {"q", "quat", "quaternion", "r", "rot", "rotation", "ori", "orientation"}
_TIMES = "stamp", "timestamp", "time", "times", "t", "ts", "utime"
_POLAR = {"lat", "latitude", "lon", "long", "longitude", "range", "distance", "azimuth", "angle"}
_FAMILIAR = {*"xyz", *_TIMES, *_POLAR, "intensity", "reflectivity", "ring", "id", "index"}


class Column(NamedTuple):
    number: int
    """Counted from zero."""
    unit: float | None = None
    """In metres, seconds or radians, if the header gives one."""


class Header:
    def __init__(self, names: Sequence[str], units: Sequence[str] = ()) -> None:
        """`units` is a row of those under the names, if there is one."""
        self.names = list(names)
        self._words: list[list[str]] = []
        self._columns: list[Column] = []
        for number, name in enumerate(names):
            bracketed = re.findall(r"[(\[](.*?)[)\]]", name) + list(units[number : number + 1])
            words = _words(re.sub(r"[(\[]\D*?[)\]]", " ", name))
            unit = next(filter(None, map(unit_of, bracketed)), None)
            if unit is None and len(words) > 1 and (unit := unit_of(words[-1])):
                words = words[:-1]
            self._words.append([word for word in words if word != "in"])
            self._columns.append(Column(number, unit))

    @property
    def is_familiar(self) -> bool:
        """Whether any name is a usual one, so that this is no title."""
        return any(_FAMILIAR.intersection(words) for words in self._words)

    @property
    def is_polar(self) -> bool:
        return any(_POLAR.intersection(words) for words in self._words)

    def position(self) -> list[Column] | None:
        """x, y and, if there is one, z. None unless one set of names is the plainest."""
        by_rank = collections.defaultdict(list)
        for stem, axes in self._vectors().items():
            # After a leading p the words name frames, as in p_RS_R_x, and not a quantity.
            is_other_vector = stem[:1] != ("p",) and not _OTHER_WORDS.isdisjoint(stem)
            if {"x", "y"} <= axes.keys() and "w" not in axes and not is_other_vector:
                # The lowest rank wins, and False is lower than True.
                rank = "z" not in axes, bool(stem), _POSITION_WORDS.isdisjoint(stem)
                by_rank[rank].append([axes[axis] for axis in "xyz" if axis in axes])
        best = by_rank[min(by_rank)] if by_rank else []
        by_compass = {
            _COMPASS.get(" ".join(words)): column
            for words, column in zip(self._words, self._columns, strict=True)
        }
        if not best and {"x", "y"} <= by_compass.keys():
            best = [[by_compass[axis] for axis in "xyz" if axis in by_compass]]
        if len(best) != 1:
            return None
        (position,) = best
        height = self.named("z") or by_compass.get("z")
        return [*position, height] if len(position) == 2 and height else position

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
        last_words = [
            (words[-1], column)
            for words, column in zip(self._words, self._columns, strict=True)
            if words
        ]
        by_unit = {}
        for word, column in last_words:
            if word in _TIMES:
                by_unit[column.unit] = column
            elif "sec" in word:
                by_unit[unit_of(word)] = column
        if 1.0 in by_unit and 1e-9 in by_unit:
            return [by_unit[unit]._replace(unit=unit) for unit in (1.0, 1e-9)]
        named = [column for name in _TIMES for word, column in last_words if word == name]
        with_unit = [column._replace(unit=unit) for unit, column in by_unit.items() if unit]
        return (named or with_unit)[:1]

    def named(self, name: str) -> Column | None:
        pairs = zip(self._words, self._columns, strict=True)
        return next((column for words, column in pairs if " ".join(words) == name), None)

    def _vectors(self) -> dict[tuple[str, ...], dict[str, Column]]:
        """The columns that name an axis, gathered by the rest of their name."""
        vectors: dict[tuple[str, ...], dict[str, Column]] = collections.defaultdict(dict)
        for words, column in zip(self._words, self._columns, strict=True):
            if (
                words[-1:] in (["0"], ["1"], ["2"])
                and _POSITION_WORDS.intersection(words[:-1]) - {"t"}
                and not set("xyz") & set(words)
            ):
                # ParaView numbers the axes, as in Points:0.
                words = [*words[:-1], "xyz"[int(words[-1])]]
            if axis_words := [k for k, word in enumerate(words) if word in ("x", "y", "z", "w")]:
                at = axis_words[-1]
                vectors[(*words[:at], *words[at + 1 :])].setdefault(words[at], column)
        return vectors


def unit_of(word: str) -> float | None:
    word = word.strip(" []()").lower()
    return _UNITS.get(word) or _UNITS.get(word.removesuffix("s") if len(word) > 3 else "")


def _words(name: str) -> list[str]:
    spaced = re.sub(r"([a-z])([A-Z])", r"\1 \2", name).lower()
    spaced = re.sub(r"\b(pos|quat|rot|vel|acc|[a-z])([xyzw])\b", r"\1 \2", spaced.replace("_", " "))
    return re.findall(r"[^\W\d]+|\d+|°", spaced.replace("time stamp", "timestamp"))
