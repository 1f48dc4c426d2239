"""An opened map as one large target, on which a scan is refined and judged at many poses at once.

A 3D lidar is matched with the map's cloud if it has one. All else is matched with the faces of its
grid's walls. Either way the grid says what is free. The kernels are in kernels/map_match.h.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...cloud.cloud import Cloud
from ...cloud.downsampling import downsample, first_in_each_voxel
from ...cloud.scales import Scales
from ...cloud.scan import as_xyz
from ...compute.algebra import (
    MotionPrior,
    Problem,
    Solution,
    between,
    composed,
    inverse,
    transported,
)
from ...compute.device import Buffer, Device
from ...errors import InputError
from ...geometry import ALL_AXES, PLANAR_AXES, Array, Pose, flattened, translation
from ...registration.top_view import is_upright
from ..covariance import diagonal_covariance, with_odometry_floor
from ..grid.prior_map import PriorMap
from ..grid.rays import RayScan
from ..keyframe import Keyframe
from ..tuning import tuning_for
from .likelihood import BeamTotals, ScanEvidence
from .matching import MatchableCloud, Query
from .tuning import MAP_MATCH, SOLVER
from .wall_faces import wall_faces

_DISTORTION_PER_METRE = diagonal_covariance(MAP_MATCH.stretch, MAP_MATCH.bend)


class PoseEstimate(NamedTuple):
    pose: Pose
    """T_map_scan."""
    covariance: Array
    """Of errors at the scan."""


class ScanQuery(NamedTuple):
    """A keyframe as it is matched with the map. Its points are measured from the sensor."""

    query: Query
    beams: Buffer
    """Those that are judged. In 3D they end on upright surfaces, since floors fit anywhere."""
    step_covariance: Array
    """Of odometry since the keyframe before, at this scan."""


class MapMatcher:
    """The target's frame has the map's axes and lies in its middle, so that float32 serves."""

    def __init__(self, device: Device, prior_map: PriorMap, scales: Scales) -> None:
        self.grid = grid = prior_map.matching_grid
        if prior_map.cloud is not None and not scales.planar:
            planar = False
            points, sides, roughness = prior_map.cloud, None, 0.0
            spacing = scales.match_spacing
            self._icp_error_per_metre = MAP_MATCH.cloud_error_per_metre
        else:
            planar = True
            points, sides, roughness = wall_faces(grid)
            laser_scales = scales if scales.planar else Scales.derive(True, scales.typical_range, 0)
            least_spacing = MAP_MATCH.min_grid_spacing * grid.resolution
            spacing = max(laser_scales.match_spacing, least_spacing)
            self._icp_error_per_metre = MAP_MATCH.error_per_metre
        if not len(points):
            raise InputError("the map shows no obstacles at a laser's height, to localise by")

        middle = (points.min(axis=0) + points.max(axis=0)) / 2
        self.T_map_target = translation(middle)
        self.T_target_map = translation(-middle)
        centred = as_xyz(points - middle)
        voxel = tuning_for(planar).submap.voxel * spacing
        kept = device.download(first_in_each_voxel(device, device.upload(centred), voxel))
        self.cloud = Cloud(device, device.upload(centred[kept]), spacing, planar)
        self.roughness = max(MAP_MATCH.min_roughness * spacing, roughness)
        """Metres by which the map's surfaces may lie off the true ones."""
        self._proposal_covariance = diagonal_covariance(
            MAP_MATCH.proposal_translation_sigma * spacing, MAP_MATCH.proposal_rotation_sigma
        )
        self.map_covariance = diagonal_covariance(self.roughness, MAP_MATCH.map_rotation_sigma)

        if sides is None:
            surfaces, facings = self.cloud.surfaces, device.empty((0, 3))
        else:
            surfaces, facings = self._fitted_faces(sides[kept])
        self._surface_arguments = (
            self.cloud.points,
            *self.cloud.grid.arguments,
            surfaces,
            facings,
            spacing,
        )
        metres_to_cells = np.diag([1 / grid.resolution] * 3 + [1])
        target_to_cells = metres_to_cells @ translation(middle - (*grid.origin, 0))
        cells = device.upload(grid.cells.view(np.uint8).ravel(), np.uint8)
        self._judging_arguments = (
            cells,
            grid.cells.shape[1],
            target_to_cells,
            MAP_MATCH.front_tolerance * spacing,
            MAP_MATCH.back_tolerance * spacing + self.roughness,
            2 * self.roughness,
            MAP_MATCH.error_per_metre,
        )

        axes = PLANAR_AXES if planar else ALL_AXES
        self._is_free = np.zeros((6, 6))
        self._is_free[np.ix_(axes, axes)] = 1
        self._problem = Problem(
            is_planar=planar,
            final_scale=self.roughness,
            noise_variance=self.roughness**2,
            precision=MAP_MATCH.precision,
            max_iterations=MAP_MATCH.max_iterations,
            has_prior=True,
            tuning=SOLVER,
        )

    def query_of(self, keyframe: Keyframe, ray_scan: RayScan) -> ScanQuery:
        device, planar, spacing = self.cloud.device, self.cloud.planar, self.cloud.spacing
        if planar and not keyframe.scales.planar:
            # A 3D scan is matched with a grid by the obstacles that it would draw there.
            points, pose = ray_scan.obstacle_points(), ray_scan.pose
        else:
            points, pose = keyframe.points, keyframe.pose
        kept = downsample(device, device.upload(points), spacing)
        cloud = Cloud(device, kept, spacing, planar)
        up = pose[2, :3] if keyframe.up is None else keyframe.up @ pose[:3, :3]
        beams = kept if planar else _upright_sample(cloud.sparse, up)
        Q = with_odometry_floor(keyframe.step_covariance, keyframe.scales)
        if pose is not keyframe.pose:
            Q = transported(Q, between(pose, keyframe.pose))
        return ScanQuery(Query(MatchableCloud(cloud, up), pose, keyframe.travel), beams, Q)

    def proposal_at(self, T_map_scan: Pose) -> PoseEstimate:
        return self._estimate(T_map_scan, self._proposal_covariance)

    def moved(self, estimate: PoseEstimate, start: ScanQuery, end: ScanQuery) -> PoseEstimate:
        """T <- T T_start_end,   P <- Ad(T_end_start) P Ad(T_end_start)^T + Q.

        Q is odometry's error, and how much the map may be stretched and bent along the way.
        """
        T_end_start = between(end.query.pose, start.query.pose)
        covariance = transported(estimate.covariance, T_end_start) + end.step_covariance
        covariance += abs(end.query.travel - start.query.travel) * _DISTORTION_PER_METRE
        return self._estimate(composed(estimate.pose, inverse(T_end_start)), covariance)

    def is_within_basin(self, estimate: PoseEstimate) -> bool:
        """False once it may have drifted so far that ICP would lay it on the wrong wall."""
        variance = max(estimate.covariance[0, 0], estimate.covariance[1, 1])
        return bool(variance < (MAP_MATCH.max_kernel_scale * self.cloud.spacing) ** 2)

    def are_distinct(self, scan: ScanQuery, a: PoseEstimate, b: PoseEstimate) -> bool:
        return scan.query.are_distinct(a.pose, b.pose)

    def match(
        self, scan: ScanQuery, priors: Sequence[PoseEstimate]
    ) -> list[tuple[PoseEstimate, ScanEvidence]]:
        """Each pose as the scan corrects it, and the evidence there. It takes two launches in all.

        A pose that the map contradicts stays as it was, since the scan may show a crowd or a ramp.
        But it may have slipped, so the next scan is matched from as far round it as a proposal is.
        """
        if not (priors and len(scan.beams)):
            return [(prior, ScanEvidence()) for prior in priors]
        solutions = self._refined(scan.query.source.cloud, priors)
        poses = [solution.pose for solution in solutions]
        totals = self._judged(scan.beams, poses)

        matches = []
        for k, solution in enumerate(solutions):
            evidence = ScanEvidence.of(totals[k], len(scan.beams), self.cloud.spacing)
            if evidence.support > 0:
                T_map_scan = composed(self.T_map_target, poses[k])
                estimate = PoseEstimate(T_map_scan, solution.covariance[:6, :6])
            elif evidence.is_on_the_map:
                estimate = self._loosened(priors[k])
            else:
                estimate = priors[k]
            matches.append((estimate, evidence))
        return matches

    def _estimate(self, T_map_scan: Pose, covariance: Array) -> PoseEstimate:
        """In a grid, a scan is level and at z = 0, whatever a hint or 3D odometry says."""
        return PoseEstimate(flattened(T_map_scan) if self.cloud.planar else T_map_scan, covariance)

    def _loosened(self, estimate: PoseEstimate) -> PoseEstimate:
        shortfall = np.maximum((self._proposal_covariance - estimate.covariance).diagonal(), 0)
        return PoseEstimate(estimate.pose, estimate.covariance + np.diag(shortfall))

    def _refined(self, scan: Cloud, priors: Sequence[PoseEstimate]) -> list[Solution]:
        """The iterated Kalman update of each. What the scan leaves free keeps its prior."""
        stride = len(scan) // MAP_MATCH.max_refined_points + 1
        max_kernel_scale = MAP_MATCH.max_kernel_scale * scan.spacing
        problems = []
        for prior in priors:
            start = composed(self.T_target_map, prior.pose)
            covariance = np.zeros((12, 12))  # the solver's state also has a twist, which is held
            covariance[:6, :6] = prior.covariance * self._is_free
            x, y, z, _roll, _pitch, yaw = covariance.diagonal()[:6].tolist()
            sigma_of_a_point = math.sqrt(x + y + z + yaw * scan.rotation_scale**2)
            problem = self._problem.replace(
                start=start,
                start_scale=min(sigma_of_a_point, max_kernel_scale),
                rotation_scale=scan.rotation_scale,
                prior=MotionPrior(pose=start, covariance=covariance),
                stride=stride,
                coarse_stride=stride,
            )
            problems.append(problem)
        arguments = (scan.points, *self._surface_arguments, self._icp_error_per_metre)
        return scan.device.solve("match_map", len(scan), problems, *arguments)

    def _judged(self, beams: Buffer, poses: Sequence[Pose]) -> list[BeamTotals]:
        """For each T_target_scan, what the map says of the beams."""
        device = self.cloud.device
        outcomes = device.empty((len(poses), len(beams), len(BeamTotals._fields)))
        device.map(
            "judge_beams",
            len(poses) * len(beams),
            beams,
            device.upload([pose[:3] for pose in poses]),
            *self._surface_arguments,
            *self._judging_arguments,
            outcomes,
        )
        totals = np.einsum("pbo->po", device.download(outcomes))
        return [BeamTotals(*row) for row in totals.tolist()]

    def _fitted_faces(self, rough_sides: Array) -> tuple[Buffer, Buffer]:
        cloud, device = self.cloud, self.cloud.device
        surfaces = device.empty((len(cloud), 4))
        sides = device.empty((len(cloud), 3))
        device.map(
            "fit_faces",
            len(cloud),
            cloud.points,
            device.upload(rough_sides),
            *cloud.grid.arguments,
            2 * cloud.spacing,
            surfaces,
            sides,
        )
        return surfaces, sides


def _upright_sample(cloud: Cloud, up: Array) -> Buffer:
    normals = cloud.device.download(cloud.surfaces)[:, :3]
    points = cloud.host[is_upright(normals, up)]
    return cloud.device.upload(points[:: len(points) // MAP_MATCH.max_judged_beams + 1])
