"""Odometry's covariance through the back end, against closed forms and Monte Carlo."""

import numpy as np
import pytest
from helpers import pose
from scipy.linalg import expm, logm

from gpu_registration.cloud.scales import Scales
from gpu_registration.mapping.covariance import compounded, folded_into
from gpu_registration.mapping.graph.constraint import Constraint
from gpu_registration.mapping.grid.occupancy import FREE, OCCUPIED, GridMap
from gpu_registration.mapping.grid.prior_map import PriorMap
from gpu_registration.mapping.keyframe import Continuity, Keyframe
from gpu_registration.mapping.mapper import Mapper
from gpu_registration.mapping.recognition.map_matcher import MapMatcher, PoseEstimate
from gpu_registration.mapping.recognition.tuning import MAP_MATCH
from gpu_registration.settings import Settings

SCALES = Scales(planar=True, typical_range=4.0, voxel=0.15)  # a submap each 0.9 m
X, Y, YAW = 0, 1, 5
HEADING_NOISE = np.diag([0, 0, 0, 0, 0, 0.1**2])


def keyframe_at(x, covariance, is_intermediate=False):
    points = np.array([(1, 2, 0), (2, 1, 0)], np.float32)
    return Keyframe(
        stamp=x,
        scan_index=0,
        points=points,
        clear_to=None,
        pose=pose((x, 0, 0)),
        height=None,
        scales=SCALES,
        travel=x,
        step_covariance=covariance,
        continuity=Continuity.TRACKED,
        is_intermediate=is_intermediate,
    )


def edges_of(cpu, keyframes):
    mapper = Mapper(cpu, Settings(loop_closure=False))
    for keyframe in keyframes:
        mapper.add(keyframe)
    mapper.finish()
    return mapper.stored().edges


def perturbed(T, covariance, random):
    x, y, z, a, b, c = random.multivariate_normal(np.zeros(6), covariance)
    return T @ expm(np.array([[0, -c, b, x], [c, 0, -a, y], [-b, a, 0, z], [0, 0, 0, 0]]))


def assert_samples_have(covariance, mean, samples):
    # The errors are small, so the logarithm of I + E is E - E^2 / 2.
    first_order = np.linalg.inv(mean) @ np.array(samples) - np.eye(4)
    logs = first_order - first_order @ first_order / 2
    assert np.allclose(logs[0], logm(first_order[0] + np.eye(4)), atol=1e-4)
    errors = logs[:, [0, 1, 2, 2, 0, 1], [3, 3, 3, 1, 2, 0]]
    whitened = errors @ np.linalg.inv(np.linalg.cholesky(covariance)).T
    assert np.abs(np.cov(whitened.T) - np.eye(6)).max() < 0.15


NOISE = np.diag([0.002, 0.004, 0.001, 0.002, 0.001, 0.004]) ** 2
STEPS = [pose((2, 0.5, 0), (0, 5, 40)), pose((3, 0, 1), (20, 0, -10)), pose((1, -2, 0), (0, 0, 70))]


def test_compounding_agrees_with_monte_carlo():
    random = np.random.default_rng(0)
    poses = [STEPS[0], STEPS[0] @ STEPS[1], STEPS[0] @ STEPS[1] @ STEPS[2]]
    samples = [
        np.linalg.multi_dot([perturbed(step, NOISE, random) for step in STEPS]) for _ in range(1000)
    ]
    assert_samples_have(compounded([NOISE] * 3, poses, at=poses[-1]), poses[-1], samples)

    chain = Constraint.at_node(0)
    for step in STEPS:
        chain = chain.then(step, NOISE)
    assert_samples_have(chain.covariance, chain.pose, samples)


def test_a_closure_through_a_forgotten_submap_agrees_with_monte_carlo():
    random = np.random.default_rng(1)
    edge = Constraint(3, STEPS[0], NOISE).closure_through(Constraint(7, STEPS[1], 2 * NOISE))
    samples = [
        perturbed(STEPS[0], NOISE, random) @ np.linalg.inv(perturbed(STEPS[1], 2 * NOISE, random))
        for _ in range(1000)
    ]
    assert (edge.first, edge.second, edge.is_closure) == (3, 7, True)
    assert_samples_have(edge.covariance, edge.pose, samples)


@pytest.mark.parametrize("count, intermediates", [(4, False), (4, True), (100, True)])
def test_errors_of_heading_become_a_sideways_error_of_a_submap(cpu, count, intermediates):
    """An error of heading that is made d metres before the anchor moves it sideways by d times."""
    xs = np.append(np.linspace(0, 0.8, count), 1.0)
    keyframes = [keyframe_at(x, HEADING_NOISE, intermediates and 0 < x < 1) for x in xs]
    (edge,) = edges_of(cpu, keyframes)
    distances = 1 - xs[1:]
    assert edge.covariance[YAW, YAW] == pytest.approx(0.1**2 * count)
    assert edge.covariance[Y, Y] == pytest.approx(0.1**2 * np.sum(distances**2))
    assert edge.covariance[Y, YAW] == pytest.approx(0.1**2 * np.sum(distances))


def test_a_step_after_the_anchor_belongs_to_the_next_edge(cpu):
    keyframes = [keyframe_at(x, HEADING_NOISE, is_intermediate=x == 1.0) for x in (0, 0.8, 1.0, 2)]
    variances = [edge.covariance[YAW, YAW] for edge in edges_of(cpu, keyframes)]
    assert variances == pytest.approx([0.1**2, 2 * 0.1**2])


def test_no_edge_is_surer_than_the_floor(cpu):
    (edge,) = edges_of(cpu, [keyframe_at(x, np.zeros((6, 6))) for x in (0, 0.01)])
    assert np.sqrt(edge.covariance.diagonal()[[X, Y, YAW]]) == pytest.approx([0.006, 0.006, 0.002])


def test_folding_keeps_the_worst_continuity_and_the_whole_covariance():
    skipped = keyframe_at(1, HEADING_NOISE)._replace(continuity=Continuity.RESTART)
    folded = folded_into(keyframe_at(4, HEADING_NOISE), skipped)
    assert folded.continuity is Continuity.RESTART
    assert folded.step_covariance.diagonal()[[Y, YAW]] == pytest.approx([0.3**2, 2 * 0.1**2])


def test_the_localiser_carries_its_error_of_heading_along(cpu):
    cells = np.full((40, 40), FREE, np.int8)
    cells[0] = OCCUPIED
    start, end = keyframe_at(1, np.zeros((6, 6))), keyframe_at(6, 0.01**2 * np.eye(6))
    matcher = MapMatcher(cpu, PriorMap(GridMap(cells, 0.05, (0, 0))), start.scales)
    scans = (matcher.query_of(keyframe, ray_scan=None) for keyframe in (start, end))
    moved = matcher.moved(PoseEstimate(np.eye(4), HEADING_NOISE), *scans)
    of_the_map = 5 * np.array([MAP_MATCH.stretch, MAP_MATCH.stretch, MAP_MATCH.bend]) ** 2
    expected = np.array([0, 0.5**2, 0.1**2]) + 0.01**2 + of_the_map
    assert moved.covariance.diagonal()[[X, Y, YAW]] == pytest.approx(expected)
