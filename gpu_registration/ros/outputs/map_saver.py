"""Saving the node's maps: as it goes, before a reset, when asked, and at the end."""

import functools
import logging
import os
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from ...errors import RegistrationError, described, one_line
from ...files.maps.earlier_runs import measure_runs, remove_surplus_runs
from ...files.maps.journal import Journal
from ...files.maps.map_folder import MapFolder
from ...files.maps.results import Results, check_destination
from ...files.maps.run_folders import RunFolder, claim_run_folder
from ...mapping.mapper import Mapper
from ...pipeline.pipeline import Pipeline
from ...pipeline.summary import summary_of
from ...settings import Settings
from ...throttle import Throttle

_log = logging.getLogger(__name__)
_WARNING_PERIOD = 60.0  # seconds before a failure of the journal is reported again


def home_of(node_name: str) -> Path:
    """The folder in which a node keeps what outlasts it."""
    return Path(os.environ.get("ROS_HOME") or "~/.ros").expanduser() / node_name.lstrip("/")


class _Run:
    """What is kept for one pipeline. Its mapper's thread uses it, and at its end the writer's."""

    def __init__(self, home: Path) -> None:
        self.journal = Journal(home)  # It is pointed at the run's folder before each write.
        self._home = home
        self._folder: RunFolder | None = None
        self._is_new = True

    def is_due(self) -> bool:
        """At once, so that the folder is claimed before there are scans for that to delay."""
        is_due = self._is_new or self.journal.is_due()
        self._is_new = False
        return is_due

    def folder(self, settings: Settings) -> RunFolder:
        if self._folder is None:
            self._folder = claim_run_folder(self._home, settings)
        return self._folder

    def close(self) -> None:
        if self._folder is not None:
            self._folder.close()


class MapSaver:
    """Whole saves are written on a thread of their own, one after the other.

    Nobody waits for most saves, so every failure is logged here, whatever its kind.
    """

    def __init__(self, node_name: str) -> None:
        """The name is the fully qualified one. All settings are taken from each pipeline."""
        self._home = home_of(node_name)
        self._present_settings = Settings()
        self._run = _Run(self._home)
        self._map_folder = MapFolder(node_name)
        self._writer = ThreadPoolExecutor(1)
        self._retirement: Future[None] | None = None
        self._housekeeper = ThreadPoolExecutor(1)  # No save waits while it measures runs.
        self._home_trouble: str | None = None
        self._map_folder_trouble: str | None = None
        self._warn = Throttle(_log.warning, _WARNING_PERIOD)

    @property
    def trouble(self) -> str | None:
        """Why the home or `map_folder` cannot be saved in, until a later write there succeeds."""
        return self._home_trouble or self._map_folder_trouble

    def on_timer(self, pipeline: Pipeline) -> None:
        self._present_settings = pipeline.settings
        # The new run's journal waits until the last run has been saved in the same folder.
        is_folder_free = self._retirement is None or self._retirement.done()
        if is_folder_free and self._run.is_due():
            pipeline.ask(functools.partial(self._write_journal, self._run))

    def save(self, pipeline: Pipeline) -> Future[tuple[bool, str]]:
        """Into `map_folder`, which stays ours. Whether it was saved; and where, or why not."""
        return self._writer.submit(self._save, pipeline, pipeline.ask(Results.of))

    def retire(self, pipeline: Pipeline) -> None:
        """Save and close a pipeline that takes no more scans. The next one's run is a new one."""
        self._present_settings = pipeline.settings
        self._retirement = self._writer.submit(self._retire, pipeline, self._run)
        self._run = _Run(self._home)

    def close(self) -> None:
        self._writer.shutdown()
        self._housekeeper.shutdown()
        self._map_folder.release()
        self._run.close()

    def _write_journal(self, run: _Run, mapper: Mapper) -> None:
        """A run that only localises has no journal, but finds out whether it could be saved."""
        try:
            folder = run.folder(mapper.settings)
            run.journal.folder = folder.claim()
            if mapper.builder is not None:
                run.journal.write(mapper)
                self._commit(folder)
            self._home_trouble = None
        except Exception as error:
            self._home_trouble = f"cannot save as the run goes: {one_line(error)}"
            self._warn("journal", self._home_trouble)

    def _retire(self, pipeline: Pipeline, run: _Run) -> None:
        try:
            # The journal comes first, as it is quick and the node may be about to be killed.
            pipeline.ask(functools.partial(self._write_journal, run)).result()
            if pipeline.mapper.has_scans:
                folder = run.folder(pipeline.settings)
                _write(pipeline, pipeline.ask(Results.of).result(), folder.claim())
                self._commit(folder)
                self._home_trouble = None
        except Exception as error:
            self._home_trouble = _report_failure(error, self._home)
        finally:
            pipeline.close()
            run.close()

    def _save(self, pipeline: Pipeline, asked: Future[Results]) -> tuple[bool, str]:
        settings = pipeline.settings
        folder = Path(settings.map_folder)
        try:
            results = asked.result()
            check_destination(self._map_folder.expected(settings), settings)
        except Exception as error:  # Nothing is wrong with the disk, so this trouble does not last.
            return False, _report_failure(error, folder)
        try:
            folder = self._map_folder.claim(settings)
            answer = _write(pipeline, results, folder)
        except Exception as error:
            self._map_folder_trouble = _report_failure(error, folder)
            return False, self._map_folder_trouble
        self._map_folder_trouble = None
        return True, answer

    def _commit(self, folder: RunFolder) -> None:
        if folder.commit():
            self._housekeeper.submit(self._remove_surplus_runs)

    def _remove_surplus_runs(self) -> None:
        try:
            areas = measure_runs(self._home)
            remove_surplus_runs(self._home, areas, self._present_settings)
        except Exception as error:
            _log.warning("cannot remove earlier runs from %s: %s", self._home, one_line(error))


def _write(pipeline: Pipeline, results: Results, folder: Path) -> str:
    """Gives the folder, and any caveat."""
    summary = results.save(folder, summary_of(pipeline))
    _log.info("saved the map and the trajectory in %s", folder)
    if count := summary["mapping_errors"]:
        caveat = f"the map has gaps: mapping failed {count} times ({summary['last_mapping_error']})"
        _log.warning("%s", caveat)
        return f"{folder}; {caveat}"
    return str(folder)


def _report_failure(error: Exception, folder: Path) -> str:
    """Logs why a save failed, and returns the same words."""
    if isinstance(error, RegistrationError):
        text = str(error)
    else:
        text = f"cannot save in {folder}: {described(error)}"
    _log.warning("%s", text)
    return text
