"""One published method, alone. At rest the reference stays, so that noise does not add up."""

import collections

import numpy as np

from ..cloud.cloud import Cloud
from ..cloud.scales import Scales
from ..compute.device import Buffer, Device
from ..geometry import Array, Pose, in_own_axes, inverse, log
from ..registration.methods import align
from ..settings import Settings
from .fix import Doubt, Fix
from .lidar import Usual
from .matcher import Matcher
from .prediction import Prediction
from .state import POSE, free_axes
from .sweep import Keyframe, Sweep

_EXACT = 1e-9 * np.eye(6)


class ScanToScan(Matcher):
    patience = 0.0, 2
    _reference: Cloud

    def __init__(self, device: Device, scales: Scales, settings: Settings) -> None:
        super().__init__(device, scales, settings)
        self.keyframes = collections.deque(maxlen=1)

    def place(self, sweep: Sweep, prediction: Prediction, usual: Usual) -> Fix:
        """The method's pose is taken as it is, and the twist follows from it."""
        anchor, prior = self.keyframes[-1].pose, prediction.state
        source = self.scales.cloud(self.device, sweep.straightened(sweep.dense, prior.twist))
        match = align(source, self._reference, inverse(anchor) @ prior.pose, self.settings)
        pose, free = anchor @ match.pose, free_axes(self.scales.planar)
        state = prior.given(POSE, log(inverse(prior.pose) @ pose), _EXACT)._replace(pose=pose)
        state.covariance[POSE, POSE] += in_own_axes(match.spread, match.pose) * np.outer(free, free)
        doubt = Doubt.UNSURE if match.fault else Doubt.NONE
        doubt = Doubt.UNOBSERVED if match.evidence.is_degenerate else doubt
        doubt = Doubt.UNEXPLAINED if match.is_astray else doubt
        return Fix(
            state, match.evidence, match.score, match.score, match.equations.rmse, doubt=doubt
        )

    def add(self, points: Buffer, eye: Array, pose: Pose) -> None:
        self._reference = self.scales.cloud(self.device, points)
        self.keyframes.append(Keyframe(self.device.download(points), eye, pose))

    def wants(self, fix: Fix, drawn: Pose) -> bool:
        return self.scales.apart(drawn, fix.pose, 0.5) > self.scales.tolerance
