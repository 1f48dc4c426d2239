"""A simulated IMU, which rides with the lidar."""

from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from ..cloud.scan import ImuSample
from ..geometry import GRAVITY, Array, Pose
from ..sensors.ouster_packets import IMU_PACKET
from .routes import Route

_STEP = 2e-3  # seconds, over which the route is differentiated
_NOISE = np.repeat([2e-3, 2e-2], 3)  # rad/s and m/s^2, in a sample of a cheap MEMS part
_BIAS = np.repeat([4e-3, 5e-2], 3)


class Imu:
    def __init__(
        self, route: Route, mount: Pose | None = None, rate: float = 100.0, seed: int = 0
    ) -> None:
        self._route, self._mount, self._rate = route, np.eye(4) if mount is None else mount, rate
        self._random = np.random.default_rng(seed)
        self._bias = self._random.normal(0, _BIAS)

    def samples(self, start: float, end: float) -> list[ImuSample]:
        """Those from `start` on and before `end`, in SI units."""
        times = np.arange(*np.ceil(np.round(np.array([start, end]) * self._rate, 6))) / self._rate
        values = self._true(times) + self._bias + self._random.normal(0, _NOISE, (len(times), 6))
        return [
            ImuSample(t, tuple(v)) for t, v in zip(times.tolist(), values.tolist(), strict=True)
        ]

    def packets(self, start: float, end: float) -> Iterator[tuple[float, Any]]:
        """The same as an Ouster's packets, each with the time that it is sent."""
        for stamp, values, _ in self.samples(start, end):
            accel, gyro = np.array(values[3:]) / GRAVITY, np.degrees(values[:3])
            data = IMU_PACKET.pack(*[round(stamp * 1e9)] * 3, *accel, *gyro)
            yield stamp, SimpleNamespace(buf=np.frombuffer(data, np.uint8))

    def _true(self, times: Array) -> Array:
        before, now, after = (self._route.at(times + k * _STEP) @ self._mount for k in (-1, 0, 1))
        turn = Rotation.from_matrix(before[:, :3, :3].transpose(0, 2, 1) @ after[:, :3, :3])
        force = (before + after - 2 * now)[:, :3, 3] / _STEP**2 + (0, 0, GRAVITY)
        specific_force = np.einsum("nji,nj->ni", now[:, :3, :3], force)
        return np.hstack([turn.as_rotvec() / (2 * _STEP), specific_force])
