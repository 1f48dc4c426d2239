"""Keeping the node's maps: as it goes, before a reset, when asked, and at the end."""

import concurrent.futures
import logging
import os
from pathlib import Path

from ...errors import RegistrationError
from ...files.maps.journal import Journal
from ...files.maps.results import Results
from ...pipeline.pipeline import Pipeline
from ...pipeline.summary import summary_of
from ...settings import Settings

_log = logging.getLogger(__name__)


class MapSaver:
    """Whole saves are written on a thread of their own, one after the other."""

    def __init__(self, node_name: str, settings: Settings) -> None:
        home = Path(os.environ.get("ROS_HOME") or "~/.ros").expanduser() / node_name.lstrip("/")
        # A run that only localises must not push aside the map, which may be the last run's.
        self._maps = not settings.map or settings.map_mode == "extend"
        self._folder = home / ("last_run" if self._maps else "last_localisation")
        self._journal = Journal(self._folder, self._maps)
        self._writer = concurrent.futures.ThreadPoolExecutor(1)
        self._retiring: concurrent.futures.Future[None] | None = None

    def on_timer(self, pipeline: Pipeline) -> None:
        if (self._retiring is None or self._retiring.done()) and self._journal.is_due():
            pipeline.ask(self._journal.write)

    def save(
        self, pipeline: Pipeline, folder: Path
    ) -> "concurrent.futures.Future[tuple[bool, str]]":
        """Whether it was saved, and where or why not."""
        return self._writer.submit(self._save, pipeline, pipeline.ask(Results.of), folder)

    def retire(self, pipeline: Pipeline) -> None:
        """Save a pipeline that takes no more scans. The next one's run is a new one."""
        journal, self._journal = self._journal, Journal(self._folder, self._maps)
        self._retiring = self._writer.submit(self._retire, pipeline, journal)

    def close(self) -> None:
        self._writer.shutdown()

    def _retire(self, pipeline: Pipeline, journal: Journal) -> None:
        pipeline.ask(journal.write).result()
        if pipeline.mapper.has_scans:
            try:
                journal.make_room()
                self._save(pipeline, pipeline.ask(Results.of), journal.folder)
            except RegistrationError as error:
                _log.warning("%s", error)
        pipeline.close()

    def _save(
        self, pipeline: Pipeline, results: "concurrent.futures.Future[Results]", folder: Path
    ) -> tuple[bool, str]:
        folder = folder.expanduser().absolute()
        try:
            results.result().save(folder, summary_of(pipeline))
        except RegistrationError as error:
            _log.warning("%s", error)
            return False, str(error)
        _log.info("saved the map and the trajectory in %s", folder)
        return True, str(folder)
