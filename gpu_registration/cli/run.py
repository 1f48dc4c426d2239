"""Track a recording, and write its trajectory and maps."""

import argparse
import contextlib
import logging
import math
import signal
import threading
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from ..cloud.scan import Reading, Scan
from ..errors import InputError, OutputError, RegistrationError
from ..files.folder_lock import owning
from ..files.maps.journal import Journal
from ..files.maps.opening import open_map
from ..files.maps.replacement import DESCRIPTION, latest
from ..files.maps.results import TRAJECTORY, UNFINISHED, Results, check_destination
from ..files.output import prepare_folder
from ..files.pictures import new_figure
from ..files.recordings.opening import open_recording
from ..pipeline.pipeline import Pipeline
from ..pipeline.summary import summary_of
from ..settings import Settings
from ..throttle import Throttle
from .options import declare_settings, settings_of

_log = logging.getLogger(__name__)
_WARNING_PERIOD = 60.0  # seconds before a full disk is reported again


def declare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, help="a bag, CARMEN log, folder of clouds, pcap or OSF")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="for the results")
    parser.add_argument(
        "--topic", action="append", help="a lidar's topic in a bag; repeat it for several"
    )
    declare_settings(parser)


def execute(options: argparse.Namespace) -> None:
    settings = settings_of(options, topic=options.topic)
    recording = open_recording(options.input, settings)
    count = recording.count and math.ceil(recording.count / settings.stride)
    track(recording.readings(), count=count, settings=settings, folder=options.out)


def track(readings: Iterable[Reading], count: int | None, settings: Settings, folder: Path) -> None:
    """However it ends, what was tracked so far is saved."""
    check_destination(folder, settings)
    pipeline = Pipeline(settings, opened=open_map(settings))
    prepare_folder(folder)
    new_figure(1, 1)  # If pictures cannot be drawn, this fails before the work and not after it.
    warn = Throttle(_log.warning, _WARNING_PERIOD)
    started = time.perf_counter()
    with owning(folder), _stop_requests() as stop:
        has_results = any(latest(folder, name).exists() for name in (TRAJECTORY, DESCRIPTION))
        journal = Journal(folder / UNFINISHED if has_results else folder)
        try:
            for scan in _with_progress(_scans_of(readings, pipeline), count):
                pipeline.add(scan)
                try:
                    if journal.is_due():
                        pipeline.ask(journal.write)
                except OutputError as error:  # A full disk is no reason to stop.
                    warn("journal", f"cannot save as the run goes: {error}")
                if stop.is_set():
                    break
        finally:
            if pipeline.mapper.has_scans:
                _save(pipeline, folder, started)
    done = pipeline.counts["scans"]
    if stop.is_set():
        raise RegistrationError(f"interrupted after {done} scans")
    if not pipeline.mapper.has_scans:
        raise InputError(f"none of the {done} scans has enough usable returns to start a map")


def _save(pipeline: Pipeline, folder: Path, started: float) -> None:
    summary = summary_of(pipeline)
    stages = summary["seconds"]
    stages["reading"] = round(time.perf_counter() - started - sum(stages.values()), 4)
    results = pipeline.ask(Results.of).result()
    stages["saving"] = round(time.perf_counter() - started - sum(stages.values()), 4)
    whole_summary = results.save(folder, summary)
    _report(pipeline, whole_summary, first=results.log.first_stamp, folder=folder)


def _report(pipeline: Pipeline, summary: dict[str, Any], first: float, folder: Path) -> None:
    """Print the outcome of a run whose first scan has the stamp `first`."""
    seconds = summary["seconds"]["tracking"] + summary["seconds"]["mapping"]
    ms_per_scan = 1e3 * seconds / summary["scans"]
    deskewing = "deskewed" if summary["deskewed"] else "not deskewed (no point times, or set so)"
    sensors = "with wheel odometry" if pipeline.has_wheels else "without wheel odometry"
    if imu := summary.get("imu"):
        sensors += f"; IMU {imu['status']}"
    if summary.get("localised") == 0:
        _log.warning("no scan was localised in the map, so the poses are not in its frame")
    if pieces := summary["unjoined_pieces"]:
        _log.warning(
            "%d pieces of map, begun while lost, never joined the rest: they are saved but not "
            "drawn, and their place in the trajectory is a guess",
            pieces,
        )
    localised = f", {summary['localised']} localised" if "localised" in summary else ""
    for doubt in summary["doubts"]:
        _log.warning(
            "%d of %d scans are %s, the first %.1f s in: %s; %s",
            doubt["scans"],
            summary["scans"],
            doubt["kind"],
            doubt["stretches"][0][0] - first,
            doubt["cause"],
            doubt["remedy"],
        )
    print(
        "{scans} scans over {path_length:.1f} m: {lost} lost, {degenerate} degenerate, "
        "{recoveries} recoveries, {loop_closures} loop closures".format(**summary)
        + localised,
        f"{ms_per_scan:.2f} ms a scan on {pipeline.device.description}; {deskewing}; {sensors}",
        f"results are in {folder}; open {folder / 'overview.png'}",
        sep="\n",
    )


def _scans_of(readings: Iterable[Reading], pipeline: Pipeline) -> Iterator[Scan]:
    for reading in readings:
        if isinstance(reading, Scan):
            yield reading
        else:
            pipeline.add_imu(reading)


def _with_progress(scans: Iterable[Scan], count: int | None) -> Iterable[Scan]:
    try:
        from tqdm import tqdm
    except ImportError:  # colcon does not install it.
        return scans
    return tqdm(scans, total=count, unit=" scans", leave=False, disable=None)


@contextlib.contextmanager
def _stop_requests() -> Iterator[threading.Event]:
    """Ctrl-C and SIGTERM wait for the scan under way, and for the files to be written."""
    stop = threading.Event()
    numbers = []
    if threading.current_thread() is threading.main_thread():  # No other thread may set handlers.
        numbers = [signal.SIGINT, signal.SIGTERM]
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # Under nohup it stays ignored.
            numbers.append(signal.SIGHUP)
    before = {number: signal.signal(number, lambda *_: stop.set()) for number in numbers}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
