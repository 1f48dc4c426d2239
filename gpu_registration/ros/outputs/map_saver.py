"""Saving the node's maps: as it goes, before a reset, when asked, and at the end."""

import logging
import os
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from ...errors import RegistrationError, one_line
from ...files.maps.journal import Journal
from ...files.maps.results import Results
from ...pipeline.pipeline import Pipeline
from ...pipeline.summary import summary_of
from ...settings import Settings
from ...throttle import Throttle

_log = logging.getLogger(__name__)
_WARNING_PERIOD = 60.0  # seconds before a failure of the journal is reported again


def home_of(node_name: str) -> Path:
    """The folder in which a node keeps what outlasts it."""
    return Path(os.environ.get("ROS_HOME") or "~/.ros").expanduser() / node_name.lstrip("/")


class MapSaver:
    """Whole saves are written on a thread of their own, one after the other.

    Nobody waits for most saves, so every failure is logged here, whatever its kind.
    """

    def __init__(self, node_name: str, settings: Settings) -> None:
        home = home_of(node_name)
        # A run that only localises must not push aside the map, which may be the last run's.
        self._builds_map = not settings.map or settings.map_mode == "extend"
        self._folder = home / ("last_run" if self._builds_map else "last_localisation")
        self._journal = Journal(self._folder, keeps_earlier=self._builds_map)
        self._writer = ThreadPoolExecutor(1)
        self._retirement: Future[None] | None = None
        self._warn = Throttle(_log.warning, _WARNING_PERIOD)

    def on_timer(self, pipeline: Pipeline) -> None:
        # The new run's journal waits until the last run has been saved in the same folder.
        is_folder_free = self._retirement is None or self._retirement.done()
        if is_folder_free and self._journal.is_due():
            pipeline.ask(self._journal.write).add_done_callback(self._report_journal_failure)

    def save(self, pipeline: Pipeline, folder: Path) -> Future[tuple[bool, str]]:
        """Whether it was saved; and where, or why not."""
        results = pipeline.ask(Results.of)
        return self._writer.submit(_save, pipeline, results, folder)

    def retire(self, pipeline: Pipeline) -> None:
        """Save and close a pipeline that takes no more scans. The next one's run is a new one."""
        journal = self._journal
        self._journal = Journal(self._folder, keeps_earlier=self._builds_map)
        self._retirement = self._writer.submit(self._retire, pipeline, journal)

    def close(self) -> None:
        self._writer.shutdown()

    def _retire(self, pipeline: Pipeline, journal: Journal) -> None:
        try:
            # The journal comes first, as it is quick and the node may be about to be killed.
            self._report_journal_failure(pipeline.ask(journal.write))
            if pipeline.mapper.has_scans:
                journal.make_room()
                _save(pipeline, pipeline.ask(Results.of), journal.folder)
        except Exception as error:
            _report_failure(error, journal.folder)
        finally:
            pipeline.close()

    def _report_journal_failure(self, writing: Future[None]) -> None:
        """Waits for the write, if that is not done yet."""
        if error := writing.exception():
            self._warn("journal", f"cannot save as the run goes: {one_line(error)}")


def _save(pipeline: Pipeline, results: Future[Results], folder: Path) -> tuple[bool, str]:
    try:
        folder = folder.expanduser().absolute()
        snapshot = results.result()
        summary = summary_of(pipeline)
        snapshot.save(folder, summary)
    except Exception as error:
        return False, _report_failure(error, folder)

    _log.info("saved the map and the trajectory in %s", folder)
    if count := summary["mapping_errors"]:
        caveat = f"the map has gaps: mapping failed {count} times ({summary['last_mapping_error']})"
        _log.warning("%s", caveat)
        return True, f"{folder}; {caveat}"
    return True, str(folder)


def _report_failure(error: Exception, folder: Path) -> str:
    """Logs why a save failed, and returns the same words."""
    if isinstance(error, RegistrationError):
        text = str(error)
    else:
        text = f"cannot save in {folder}: {type(error).__name__}: {one_line(error)}"
    _log.warning("%s", text)
    return text
