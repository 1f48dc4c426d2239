"""The queue between the tracker and the mapper."""

import collections
import concurrent.futures
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

from ..compute.device import Device
from ..compute.selection import after_fault
from ..errors import DeviceError
from ..geometry import Pose
from ..mapping.keyframe import Keyframe, ScanPose
from ..mapping.mapper import Mapper
from ..mapping.stored import StoredMap
from ..mapping.trajectory import Flag
from ..settings import Settings

_T = TypeVar("_T")
_LOST, _DEGENERATE, _LOCALISED = map(int, Flag)
_HURRY, _MOST_BACKLOG = 100, 2000  # scans that the mapper has yet to take in


class MappingQueue:
    """With `background`, mapping has a thread of its own, and tracking never waits."""

    def __init__(
        self, device: Device, settings: Settings, opened: StoredMap | None, background: bool
    ) -> None:
        self.mapper = Mapper(device, settings, opened)
        self.seconds = 0.0
        self._device = device
        self._executor = concurrent.futures.ThreadPoolExecutor(1) if background else None
        self._backlog: collections.deque[concurrent.futures.Future[None]] = collections.deque()

    def add(self, scan: ScanPose, keyframe: Keyframe | None) -> None:
        backlog = self._backlog
        while backlog and backlog[0].done():
            backlog.popleft().result()
        hurried = len(backlog) > _HURRY
        is_keyframe = keyframe is not None and not keyframe.is_intermediate
        flags = _LOST * scan.is_lost + _DEGENERATE * scan.is_degenerate

        def take_in(mapper: Mapper) -> None:
            if keyframe is not None:
                mapper.add(keyframe, hurried)
            is_localised = mapper.correction.verified_scan >= scan.last_break
            mapper.log.add_scan(
                scan.stamp, scan.pose, scan.travel, flags + _LOCALISED * is_localised, is_keyframe
            )

        if self._executor is None:
            self._with_mapper(take_in)
        elif len(backlog) < _MOST_BACKLOG:
            backlog.append(self.ask(take_in))

    def amend(self, corrections: Sequence[tuple[int, Pose]]) -> None:
        """Replace the poses of earlier scans, each given with its index."""

        def take_in(mapper: Mapper) -> None:
            for index, pose in corrections:
                mapper.log.amend(index, pose)

        self._backlog.append(self.ask(take_in))

    def set_pose(self, T_map_odom: Pose) -> None:
        self._backlog.append(self.ask(lambda mapper: mapper.set_pose(T_map_odom)))

    def ask(self, question: Callable[[Mapper], _T]) -> "concurrent.futures.Future[_T]":
        """Put a question to the mapper, in turn after the scans so far. Safe from any thread."""
        if self._executor is not None:
            return self._executor.submit(self._with_mapper, question)
        answer: concurrent.futures.Future[_T] = concurrent.futures.Future()
        answer.set_result(self._with_mapper(question))
        return answer

    def follow_tracker_to(self, device: Device) -> None:
        """If the tracker has left the GPU, the mapper does so before its next job."""
        self._device = device

    def findings(self) -> dict[str, object]:
        """What the summary and the diagnostics say of the queue."""
        return {}

    def close(self) -> None:
        if self._executor is not None:
            self._executor.shutdown()

    def _with_mapper(self, job: Callable[[Mapper], _T]) -> _T:
        started = time.perf_counter()
        try:
            if self.mapper.device.name == "cuda" and self._device.name == "cpu":
                self.mapper.move_to(self._device)
            return job(self.mapper)
        except DeviceError as error:
            self.mapper.move_to(after_fault(error, self.mapper.settings.threads))
            return job(self.mapper)
        finally:
            self.seconds += time.perf_counter() - started
