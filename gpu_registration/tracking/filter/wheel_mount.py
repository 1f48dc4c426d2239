"""Where the base sits relative to the wheels' frame, learnt from the motion of both.

Two frames of one rigid body make the same motion, each along its own axes. With the mount
X = T_wheels_base, the twists that they make over one arc of the path obey

    twist_base = Ad(X^-1) twist_wheels,

which is hand-eye calibration, A X = X B (Park and Martin, 1994). A straight arc shows the heading,
and a turn shows the lever arm and which side is up. What no arc has shown keeps its prior variance.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ...compute import algebra
from ...geometry import Array, Pose
from ...registration.procrustes import best_rotation
from ..tuning import WheelMountTuning


class Arc(NamedTuple):
    """A stretch of the path, as the twist that makes it in unit time."""

    by_wheels: Array
    by_scans: Array


class WheelMount(NamedTuple):
    pose: Pose
    """T_wheels_base."""
    covariance: Array
    """Of an error on its right."""
    arc_start: tuple[Pose, Pose] | None = None
    """The poses by the wheels and by the scans, where the present arc began."""
    straights: tuple[Arc, ...] = ()
    turns: tuple[Arc, ...] = ()
    new_straights: int = 0
    new_turns: int = 0
    """Since the last fit."""

    @classmethod
    def unknown(cls, tuning: WheelMountTuning) -> "WheelMount":
        return cls(np.eye(4), np.diag(_prior_sigmas(tuning) ** 2))

    @property
    def is_fitted(self) -> bool:
        return bool(self.straights or self.turns)

    def findings(self) -> dict[str, list[float]]:
        """What the summary and the diagnostics say of it."""
        angles = Rotation.from_matrix(self.pose[:3, :3]).as_euler("xyz", degrees=True)
        return {"xyz": self.pose[:3, 3].round(2).tolist(), "rpy_deg": angles.round(1).tolist()}

    def interrupted(self) -> "WheelMount":
        """After a step that the wheels or the scans have not measured by themselves."""
        return self if self.arc_start is None else self._replace(arc_start=None)

    def after_step(self, by_wheels: Pose, by_scans: Pose, tuning: WheelMountTuning) -> "WheelMount":
        """Take the poses at which both have arrived."""
        if self.arc_start is None:
            return self._replace(arc_start=(by_wheels, by_scans))
        wheels_start, scans_start = self.arc_start
        twist = algebra.twist_between(wheels_start, by_wheels)
        length = math.hypot(*twist[:3].tolist())
        angle = math.hypot(*twist[3:].tolist())
        if max(length, angle) < tuning.arc_length:
            return self

        arc = Arc(twist, algebra.twist_between(scans_start, by_scans))
        mount = self._replace(arc_start=(by_wheels, by_scans))
        if angle > length / 4:  # the radius is under 4 m
            turns = (*self.turns, arc)[-tuning.kept_arcs :]
            mount = mount._replace(turns=turns, new_turns=self.new_turns + 1)
        else:
            straights = (*self.straights, arc)[-tuning.kept_arcs :]
            mount = mount._replace(straights=straights, new_straights=self.new_straights + 1)
        has_new_turns = mount.new_turns > tuning.refit_share * len(mount.turns)
        has_new_straights = mount.new_straights > tuning.refit_share * len(mount.straights)
        if not (has_new_turns or has_new_straights):
            return mount
        pose, covariance = fit_mount(mount.straights + mount.turns, tuning)
        return mount._replace(pose=pose, covariance=covariance, new_straights=0, new_turns=0)


def fit_mount(arcs: tuple[Arc, ...], tuning: WheelMountTuning) -> tuple[Pose, Array]:
    """T_wheels_base and its covariance, by Gauss-Newton with Cauchy's weights against slip."""
    by_wheels = np.array([arc.by_wheels for arc in arcs])
    by_scans = np.array([arc.by_scans for arc in arcs])
    prior_information = np.diag(_prior_sigmas(tuning) ** -2.0)
    mount = np.eye(4)
    mount[:3, :3] = _rotation_by_wahba(by_wheels, by_scans, tuning)

    for _ in range(tuning.iterations):
        predicted = by_wheels @ algebra.adjoint(algebra.inverse(mount)).T
        residuals = by_scans - predicted
        J = np.array([algebra.mounted_twist_jacobian(twist) for twist in predicted])
        weights = 1 / (tuning.arc_sigma**2 + np.sum(residuals**2, axis=1) / 4)
        H = prior_information + np.einsum("n,nij,nik->jk", weights, J, J)
        b = np.einsum("n,nij,ni->j", weights, J, residuals)
        # The prior draws the lever arm to zero. It only damps the rotation, which has no default.
        b[:3] -= mount[:3, :3].T @ mount[:3, 3] / tuning.lever_arm_sigma**2
        mount = mount @ algebra.exp_se3(np.linalg.solve(H, b))
    return mount, np.linalg.inv(H)


def _rotation_by_wahba(by_wheels: Array, by_scans: Array, tuning: WheelMountTuning) -> Array:
    """The R that best takes the scans' v and omega to the wheels', and else leaves z and x."""
    correlation = by_wheels.reshape(-1, 3).T @ by_scans.reshape(-1, 3)
    correlation += np.diag([0.1, 0, 1]) * tuning.arc_sigma**2
    return best_rotation(correlation)


def _prior_sigmas(tuning: WheelMountTuning) -> Array:
    return np.repeat([tuning.lever_arm_sigma, tuning.rotation_sigma], 3)
