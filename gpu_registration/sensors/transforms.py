"""The transform tree, from TFMessages. Bags need it without ROS."""

import array
import bisect
import logging
import math
import threading
from typing import Any

import numpy as np

from ..errors import InputError
from ..geometry import Pose, interpolate, inverse, pose_from
from ..throttle import Throttle
from .messages import checked, frame_of, stamp_of

_log = logging.getLogger(__name__)
_AHEAD = 0.25  # seconds by which a transform may be extrapolated


class MissingTransform(InputError):
    """Two frames are not connected, or not at that time."""


class _Link:
    def __init__(self, parent: str, static: bool) -> None:
        self.parent, self.static = parent, static
        # A bag's are all kept, so they are packed.
        self.stamps, self._values = array.array("d"), array.array("d")

    def add(self, stamp: float, value: tuple[float, ...], history: float) -> None:
        stamps, values = self.stamps, self._values
        if self.static or (stamps and stamp < stamps[-1] - history):  # time has started again
            del stamps[:], values[:]
        at = bisect.bisect_left(stamps, stamp)
        end, packed = at + (stamp in stamps[at : at + 1]), array.array("d", value)
        if at == len(stamps) > 1 and values[-14:] == 2 * packed:  # at rest, only the ends count
            at -= 1
        stamps[at:end], values[7 * at : 7 * end] = array.array("d", [stamp]), packed
        if len(stamps) > 2 and stamps[1] < stamp - 2 * history:
            old = bisect.bisect(stamps, stamp - history) - 1
            del stamps[:old], values[: 7 * old]

    def at(self, stamp: float, hold: bool) -> Pose | None:
        stamps = self.stamps
        held = min(max(stamp, stamps[0]), stamps[-1])
        if len(stamps) == 1 or (len(stamps) == 2 and self._values[:7] == self._values[7:]):
            hold = hold or self.static or len(stamps) > 1
        if not hold and abs(held - stamp) > _AHEAD:
            return None
        if len(stamps) == 1:
            return self._pose(0)
        after = min(max(bisect.bisect(stamps, held), 1), len(stamps) - 1)
        share = ((held if hold else stamp) - stamps[after - 1]) / (
            stamps[after] - stamps[after - 1]
        )
        return interpolate(self._pose(after - 1), self._pose(after), min(max(share, -5), 6))

    def _pose(self, index: int) -> Pose:
        return pose_from(*self._values[7 * index : 7 * index + 7])


class TransformTree:
    def __init__(self, history: float = math.inf) -> None:
        self._links: dict[str, _Link] = {}
        self._lock = threading.Lock()
        self._history, self._throttle = history, Throttle(_log.warning)

    def add(self, link: Any, static: bool) -> None:
        """Take a TransformStamped. Where /tf and /tf_static disagree, /tf_static holds."""
        parent, child = frame_of(link.header.frame_id), frame_of(link.child_frame_id)
        try:
            value = checked(link.transform.translation, link.transform.rotation)
        except InputError:
            value = ()
        if parent == child or not value:
            self._throttle(child, f"ignoring an invalid transform from {parent} to {child}")
            return
        known = self._links.get(child)
        if known is not None and known.static != static:
            self._throttle(child, f"{child} is in both /tf and /tf_static; using /tf_static")
            if known.static:
                return
        with self._lock:
            if known is None or (known.parent, known.static) != (parent, static):
                known = self._links[child] = _Link(parent, static)
            known.add(stamp_of(link.header), value, self._history)

    def ancestry(self, frame: str) -> list[str]:
        """`frame`, its parent, and so on up to the root."""
        frames = [frame]
        while (link := self._links.get(frames[-1])) and link.parent not in frames:
            frames.append(link.parent)
        return frames

    def are_linked(self, a: str, b: str) -> bool:
        return self.ancestry(a)[-1] == self.ancestry(b)[-1]

    def is_rigid(self, a: str, b: str) -> bool:
        """Whether only static transforms lie between two frames."""
        between = set(self.ancestry(a)) ^ set(self.ancestry(b))
        return all(self._links[frame].static for frame in between if frame in self._links)

    def lookup(self, target: str, source: str, stamp: float, hold: bool = False) -> Pose:
        """T_target_source. With `hold`, the nearest transform serves at any time."""
        up, down = self.ancestry(source), self.ancestry(target)
        shared = next((frame for frame in up if frame in down), None)
        if shared is None:
            links = self._links.copy()
            frames = sorted({*links, *(link.parent for link in links.values())})
            known = f"TF has {', '.join(frames[:20])}" if frames else "there is no TF at all"
            raise MissingTransform(
                f"no transform links {target} to {source or '(no frame_id)'}; {known}"
            )
        to_source, to_target = (self._chain(c[: c.index(shared)], stamp, hold) for c in (up, down))
        return inverse(to_target) @ to_source

    def _chain(self, frames: list[str], stamp: float, hold: bool) -> Pose:
        pose = np.eye(4)
        for frame in frames:
            with self._lock:
                link = self._links[frame]
                step = link.at(stamp, hold)
            if step is None:
                raise MissingTransform(
                    f"the transform from {link.parent} to {frame} covers {link.stamps[0]:.2f} to "
                    f"{link.stamps[-1]:.2f} s, but the scan is at {stamp:.2f} s"
                )
            pose = step @ pose
        return pose
