"""What every kind of recording offers."""

import itertools
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ..cloud.scan import Scan
from ..errors import InputError
from ..sensors.messages import CLOUD, TOPICS, Message, point_cloud
from ..settings import Settings

_log = logging.getLogger(__name__)


class Recording(ABC):
    count: int | None = None
    """How many scans there are before `stride`, where that is cheap to know."""

    def __init__(self, path: Path, settings: Settings) -> None:
        self.path, self.settings = path, settings

    def scans(self) -> Iterator[Scan]:
        found = False
        for scan in itertools.islice(self._scans(), 0, None, self.settings.stride):
            found = True
            yield scan
        if not found:
            raise InputError(f"{self.path} holds no scans")

    def messages(self) -> Iterator[Message]:
        """The recording as a driver would have published it."""
        for scan in self._scans():
            yield Message(TOPICS[CLOUD], CLOUD, scan.stamp, point_cloud(scan))

    @abstractmethod
    def _scans(self) -> Iterator[Scan]: ...

    def _refuse_base_frame(self) -> None:
        if self.settings.base_frame:
            raise InputError(f"{self.path} holds no transforms, so base_frame must be left empty")


class Skipped:
    """Counts the parts of a recording that cannot be read, so that one does not end a run."""

    def __init__(self) -> None:
        self.any_good = False
        self._count, self._first = 0, ""

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> bool:
        if isinstance(error, InputError):
            self._count, self._first = self._count + 1, self._first or str(error)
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
            raise InputError(f"{path}: {self._first}")
        if self._count:
            _log.warning(
                "skipped %d unreadable in %s; the first: %s", self._count, path, self._first
            )
