"""One explanation of a scan, and the verdict on it."""

import enum
from typing import NamedTuple

from ..geometry import Pose
from ..registration.judgement import Evidence
from .state import State


class Doubt(enum.IntEnum):
    """Why a pose cannot be relied on. From LOOK_ALIKE on the scan is lost; before, degenerate."""

    NONE = 0
    UNOBSERVED = enum.auto()
    """Some direction of motion is not fixed by the scan, as along a corridor."""
    UNSURE = enum.auto()
    """The evidence is thin, or a pose nearby explains the scan about as well."""
    LOOK_ALIKE = enum.auto()
    """The scan may as well have been taken somewhere else altogether."""
    UNEXPLAINED = enum.auto()
    BLIND = enum.auto()
    """The scan has no usable returns."""

    @property
    def is_lost(self) -> bool:
        return self >= Doubt.LOOK_ALIKE


class Fix(NamedTuple):
    state: State
    evidence: Evidence
    log_odds: float
    """Those of the evidence."""
    score: float
    """The log of its odds against being wrong: those of the evidence, and of the prediction."""
    rmse: float
    doubt: Doubt = Doubt.NONE
    recovered: bool = False

    @property
    def pose(self) -> Pose:
        return self.state.pose
