"""A scan made ready for matching: on the device, downsampled, and in the base frame."""

import math
from typing import NamedTuple

import numpy as np

from ...cloud.downsampling import take
from ...cloud.motion import deskew, move
from ...cloud.scales import Scales
from ...cloud.scan import Scan, as_xyz
from ...compute import algebra
from ...compute.device import Buffer, Device, Downsampling
from ...geometry import Array, Pose
from ...settings import Settings
from ..tuning import ScanTuning
from .lidar import Lidar
from .range_limit import furthest_real_range

_MAX_SCREW_ANGLE = 1.5  # radians in half a sweep, as in kernels/algebra.h
_IDENTITY = np.eye(4)
_ORIGIN = np.zeros(3)
_ONTO_FLOOR = np.diag([1.0, 1.0, 0.0, 1.0])


class TimedPoints(NamedTuple):
    points: Buffer
    times: Buffer | None
    """Seconds after the scan's stamp."""

    def selected(self, device: Device, indices: Buffer) -> "TimedPoints":
        times = None
        if self.times is not None:
            times = device.empty(len(indices))
            device.map("take_values", len(indices), self.times, indices, times)
        return TimedPoints(take(device, self.points, indices), times)


class Sweep(NamedTuple):
    device: Device
    raw_points: Array
    """On the host, in the sensor's frame: all of the scan, or a sample of it."""
    map_points: TimedPoints
    keypoints: TimedPoints
    """Those that are matched."""
    sensor_origin: Array
    """In the base frame."""
    height: float
    """The z of the sensor in the base frame, which a laser's points and origin have lost."""
    middle: float
    """Seconds from the stamp to the middle of the sweep, which is what the state describes."""
    half: float
    """Half the sweep's duration; 0 without point times."""
    order: int
    """1 if the points were taken at their times, -1 if in reverse order, 0 to ignore the times."""
    noise: float
    """How far a point is expected to lie from its surface."""
    keyframe_twist_variance: Array
    """Of the twist by which this lidar's last keyframe was deskewed."""
    furthest_range: float
    imu_path: Buffer | None = None
    """If there is one, the keypoints have been moved along it. The map points are when needed."""
    is_levelled: bool = False
    """All of a laser's points have been moved along an IMU's path, and onto the level plane."""
    with_floor: TimedPoints | None = None
    """Its points with those that were taken for hits on the floor or the ceiling, if any were."""

    @property
    def is_imu_deskewed(self) -> bool:
        return self.is_levelled or self.imu_path is not None

    def with_imu_path(self, departures: Array) -> "Sweep":
        """Without the motion that an IMU shows beyond a constant twist.

        Deskewing with that twist then puts each point where the IMU does, and the solver can still
        refine the twist.
        """
        path = self.device.upload(departures[:: self.order])
        return self._replace(keypoints=self.along(path, self.keypoints), imu_path=path)

    def deskewed_map_points(self, twist: Array) -> Buffer:
        """As seen from the middle of the sweep, by a base that moves with `twist`."""
        if not self.order:
            return self.map_points.points
        timed = self.map_points
        if self.imu_path is not None:
            timed = self.along(self.imu_path, timed)
        angle = math.hypot(*twist[3:].tolist()) * self.half
        believed = twist * (self.order * _MAX_SCREW_ANGLE / max(angle, _MAX_SCREW_ANGLE))
        return deskew(self.device, timed.points, timed.times, self.middle, believed)

    def along(self, path: Buffer, timed: TimedPoints) -> TimedPoints:
        """Each point moved by the pose that `path` has at its time, or else at the middle."""
        points = self.device.empty((len(timed.points), 3))
        self.device.map(
            "move_along_path",
            len(points),
            timed.points,
            self.device.empty(0) if timed.times is None else timed.times,
            self.middle,
            self.half,
            path,
            points,
        )
        return TimedPoints(points, timed.times)

    def distortion(self, twist: Array, scales: Scales) -> float:
        """How far `twist` moves a point at the typical range in half the sweep."""
        parts = twist.tolist()
        return (math.hypot(*parts[:3]) + math.hypot(*parts[3:]) * scales.typical_range) * self.half

    def is_distorted_by(self, twist: Array, scales: Scales) -> bool:
        """Whether that shows beside the points' own noise."""
        return self.distortion(twist, scales) >= scales.tolerance / 4


class Preprocessor:
    def __init__(self, device: Device, settings: Settings, tuning: ScanTuning) -> None:
        self._device = device
        self._settings = settings
        self._tuning = tuning
        self._no_times = device.empty(0)
        self._min_range = max(settings.min_range, 1e-9)  # drivers pad with zeros

    def run(self, scan: Scan, lidar: Lidar, scales: Scales, deskews: bool) -> tuple[Lidar, Sweep]:
        device = self._device
        tuning = self._tuning
        middle, half = self._timing(scan)

        # An odd stride passes over no ring.
        stride = max(scan.size // tuning.ample_points - 1, 0) | 1
        on_host = as_xyz(scan.points[::stride] if scan.packets is None else scan.points)
        furthest, has_false_returns = furthest_real_range(on_host, tuning)
        furthest = min(furthest, self._settings.max_range)
        if scan.packets is None:
            points = device.upload(on_host)
            times = self._no_times
            if half and scan.point_times is not None:
                times = device.upload(scan.point_times[::stride])
        else:
            points, times = scan.packets.decoded(device, stride)
            times = times if half else times[:0]

        to_base = _IDENTITY
        joint_twist = None
        if scan.mount is not None:
            # A laser's points are flat only once they are mounted.
            to_base = _ONTO_FLOOR @ scan.mount if scales.planar else scan.mount
            joint_twist = self._joint_twist(scan, scan.mount, lidar) if half else None
            lidar = lidar._replace(last_mount=(scan.stamp, scan.mount))
        if lidar.mount_correction is not None:
            to_base = algebra.exp_se3(lidar.mount_correction) @ to_base

        how = Downsampling(
            fine=scales.spacing,
            coarse=self._keypoint_spacing(scan, lidar, scales),
            near=self._min_range,
            far=furthest if has_false_returns else self._settings.max_range,
            pose=to_base if joint_twist is None else _IDENTITY,
        )
        points, times, (map_end, end) = device.downsampled(points, times, how)
        if joint_twist is not None:
            points = move(device, deskew(device, points[:end], times, 0.0, joint_twist), to_base)
        map_points = keypoints = TimedPoints(points[:map_end], times[:map_end] if half else None)
        if tuning.has_keypoints:
            keypoints = TimedPoints(points[map_end:end], times[map_end:end] if half else None)

        return lidar, Sweep(
            device=device,
            raw_points=on_host,
            map_points=map_points,
            keypoints=keypoints,
            sensor_origin=_ORIGIN if scan.mount is None else to_base[:3, 3],
            height=0.0 if scan.mount is None else float(scan.mount[2, 3]),
            middle=middle,
            half=half,
            order=lidar.order if deskews and half else 0,
            noise=lidar.noise or tuning.initial_noise * scales.tolerance,
            keyframe_twist_variance=lidar.keyframe_twist_variance,
            furthest_range=furthest,
        )

    def _timing(self, scan: Scan) -> tuple[float, float]:
        """The sweep's middle and half its duration; zeros if the point times are of no use."""
        if scan.point_times is None or not self._settings.deskew or not len(scan.points):
            return 0.0, 0.0
        first = float(scan.point_times.min())
        last = float(scan.point_times.max())
        if 0 < last - first < self._tuning.max_sweep and abs(first) < self._tuning.max_sweep:
            return (first + last) / 2, (last - first) / 2
        return 0.0, 0.0

    def _keypoint_spacing(self, scan: Scan, lidar: Lidar, scales: Scales) -> float:
        """A voxel for a dense scan, and less for a sparse one; 0 to match all the map points."""
        if not self._tuning.has_keypoints:
            return 0.0
        density = (lidar.keyframe_points or scan.size) / self._tuning.full_density_points
        return float(scales.voxel * min(max(density, 0.1), 1) ** 0.8)

    def _joint_twist(self, scan: Scan, mount: Pose, lidar: Lidar) -> Array | None:
        """Where only the mounts are given, a joint is taken to move on as it has since the last."""
        if scan.mount_twist is not None or lidar.last_mount is None:
            return scan.mount_twist
        last_stamp, last_mount = lidar.last_mount
        seconds = scan.stamp - last_stamp
        if not seconds > 0 or (last_mount == mount).all():
            return None
        twist = algebra.twist_between(last_mount, mount) / seconds
        return twist if np.abs(twist).max() < self._tuning.max_joint_speed else None
