"""The robot's state in a few words, for RViz and for /diagnostics."""

import enum
import math
from typing import NamedTuple

from ..mapping.mapper import Mapper
from ..mapping.recognition.localiser import Rival
from ..mapping.recognition.tuning import LOCALISER
from .tracked_scan import TrackedScan

# A place with this probability counts as one that fits: it keeps the leader from being claimed.
_LIKELY = math.exp(-LOCALISER.claiming_margin)


class Confidence(enum.Enum):
    SURE = enum.auto()
    UNSURE = enum.auto()
    UNKNOWN = enum.auto()
    """Nothing says where in the map the robot now is."""


class Status(NamedTuple):
    confidence: Confidence
    words: str


def status_of(scan: TrackedScan | None, mapper: Mapper) -> Status:
    if scan is None:
        return Status(Confidence.UNKNOWN, "waiting for scans")
    if not scan.is_recent:
        return Status(Confidence.UNKNOWN, "no more scans")
    estimate = scan.estimate
    if estimate.lost:
        return Status(Confidence.UNKNOWN, "lost")
    if is_searching(scan, mapper):
        return Status(Confidence.UNKNOWN, f"not localised: {places_that_fit(mapper)}")
    if is_in_separate_piece(mapper):
        return Status(Confidence.UNKNOWN, "lost: in a separate piece of map")
    activity = "localised" if estimate.localised else "mapping"
    if estimate.degenerate:
        return Status(Confidence.UNSURE, f"{activity}, but unsure of the motion")
    return Status(Confidence.SURE, activity)


def is_searching(scan: TrackedScan, mapper: Mapper) -> bool:
    """Whether the robot has to be found in an opened map. One that maps on beyond it has not."""
    if mapper.localiser is None or scan.estimate.localised:
        return False
    return mapper.builder is None or not mapper.builder.is_on_main


def is_in_separate_piece(mapper: Mapper) -> bool:
    builder = mapper.builder
    return mapper.unjoined_components > 0 and builder is not None and not builder.is_on_main


def likely_rivals(mapper: Mapper) -> list[Rival]:
    return [rival for rival in mapper.rivals() if rival.probability > _LIKELY]


def places_that_fit(mapper: Mapper) -> str:
    count = len(likely_rivals(mapper))
    if count == 1:
        return "one place fits, but not for sure"
    return f"{count} places fit" if count else "no place fits"
