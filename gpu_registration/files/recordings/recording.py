"""What every kind of recording offers."""

import collections
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from ...cloud.scan import Reading, Scan
from ...errors import InputError
from ...sensors.messages import CLOUD, IMU, TOPICS, Message, imu_message, point_cloud
from ...settings import Settings

_log = logging.getLogger(__name__)
_R = TypeVar("_R", bound=Reading)


class Recording(ABC):
    count: int | None = None
    """How many scans there are before `stride`, where that is cheap to know."""

    def __init__(self, path: Path, settings: Settings) -> None:
        self.path = path
        self.settings = settings

    def scans(self) -> Iterator[Scan]:
        return map(Scan.in_full, self._strided(self._scans()))

    def readings(self) -> Iterator[Reading]:
        """The scans, each after the IMU samples of its sweep."""
        return self._strided(self._readings() if self.settings.imu else self._scans())

    def messages(self) -> Iterator[Message]:
        """The recording as a driver would have published it."""
        for each in self._readings() if self.settings.imu else self._scans():
            if isinstance(each, Scan):
                yield Message(
                    TOPICS[CLOUD], CLOUD, time=each.stamp, body=point_cloud(each.in_full())
                )
            else:
                yield Message("imu", IMU, time=each.stamp, body=imu_message(each, "imu"))

    @abstractmethod
    def _scans(self) -> Iterator[Scan]: ...

    def _readings(self) -> Iterator[Reading]:
        return self._scans()

    def _strided(self, readings: Iterator[_R]) -> Iterator[_R]:
        counts = collections.Counter[str]()
        for each in readings:
            if isinstance(each, Scan):
                counts[each.lidar] += 1
                if (counts[each.lidar] - 1) % self.settings.stride:
                    continue
            yield each
        if not counts:
            raise InputError(f"{self.path} holds no scans")

    def _refuse_base_frame(self) -> None:
        if self.settings.base_frame:
            raise InputError(f"{self.path} holds no transforms, so base_frame must be left empty")


class Skipped:
    """Counts the parts of a recording that cannot be read, so that one does not end a run.

    As a context manager, it counts and suppresses an InputError.
    """

    def __init__(self) -> None:
        self.any_good = False
        self._count = 0
        self._first_error = ""

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> bool:
        if isinstance(error, InputError):
            self._count += 1
            self._first_error = self._first_error or str(error)
        return isinstance(error, InputError)

    def attempt(self, read: Callable[..., Scan], *arguments: Any) -> Scan | None:
        with self:
            scan = read(*arguments)
            self.any_good = True
            return scan
        return None

    def report(self, path: Path) -> None:
        """Warn; or raise, if nothing at all could be read."""
        if self._count and not self.any_good:
            raise InputError(f"{path}: {self._first_error}")
        if self._count:
            _log.warning(
                "skipped %d unreadable in %s; the first: %s", self._count, path, self._first_error
            )
