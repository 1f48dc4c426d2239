"""The weights of a belief against brute force, and the likelihood against closed forms."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rooms import CELL, TWIN_ROOMS, grid_of

from gpu_registration.cloud.scales import Scales
from gpu_registration.geometry import planar_pose
from gpu_registration.mapping.grid.occupancy import FREE, OCCUPIED, UNKNOWN, GridMap
from gpu_registration.mapping.grid.prior_map import PriorMap
from gpu_registration.mapping.keyframe import Continuity, Keyframe
from gpu_registration.mapping.recognition.belief import Belief
from gpu_registration.mapping.recognition.grid_spaces import frontiers
from gpu_registration.mapping.recognition.likelihood import BeamTotals, ScanEvidence
from gpu_registration.mapping.recognition.map_matcher import MapMatcher
from gpu_registration.mapping.recognition.tuning import LIKELIHOOD, LOCALISER, BeliefTuning
from gpu_registration.mapping.recognition.viewpoints import Viewpoints
from gpu_registration.mapping.recognition.wall_faces import wall_faces

SCALES = Scales.derive(True, 4.0, 0.0)
TUNING = BeliefTuning(
    proposal_penalty=2.0,
    unknown_penalty=0.0,
    plainness_penalty=0.0,
    frontier_penalty=0.0,
    dropping_margin=math.inf,
    max_hypotheses=10,
    replayed_scans=10,
    replay_novelty=0.1,
    min_replayed_support=-math.inf,
)
quick = settings(max_examples=60, derandomize=True, deadline=None)
score_tables = st.lists(st.lists(st.floats(0.1, 9), min_size=3, max_size=3), min_size=1, max_size=5)


class Table:
    """A map of numbered places. A scan is the list of their scores."""

    def moved(self, place, start, end):
        return place

    def match(self, scan, places):
        return [(place, ScanEvidence.of_score(scan[place])) for place in places]

    def are_distinct(self, scan, a, b):
        return a != b


def weights_after(scans, offered_at, novelty, kidnapping_penalty=math.inf):
    belief = Belief(TUNING)
    for index, scan in enumerate(scans):
        proposals = [place for place, when in enumerate(offered_at) if when == index]
        belief = belief.tracked(Table(), scan).weighed(
            Table(), proposals, novelty=novelty, kidnapping_penalty=kidnapping_penalty
        )
    return {each.place: each.log_weight for each in belief.hypotheses}, belief


@quick
@given(score_tables, st.floats(0.2, 1), st.data())
def test_a_weight_is_that_of_the_best_history_however_late_it_was_offered(scans, novelty, data):
    offered_at = [data.draw(st.integers(0, len(scans) - 1)) for _ in range(3)]
    weights, belief = weights_after(scans, offered_at, novelty)
    for place in range(3):
        scores = [scan[place] for scan in scans]
        histories = (scores[k] + novelty * sum(scores[k + 1 :]) for k in range(len(scores)))
        assert weights[place] == pytest.approx(max(histories) - TUNING.proposal_penalty)
    odds = np.exp([weights[each.place] for each in belief.hypotheses])
    assert belief.probabilities == pytest.approx(odds / (1 + odds.sum()))
    assert belief.margin == pytest.approx(np.log(odds[0] / (1 + odds[1:].sum())))


@pytest.mark.parametrize("lead", [5, 50, 500])
def test_a_rival_overtakes_as_soon_however_long_the_leader_has_led(lead):
    """It lies at most the kidnapping penalty behind, and then gains 4 nats a scan."""
    before, after = [[9.0, 1.0]] * lead, [[5.0, 9.0]]
    leaders = [
        weights_after(before + after * count, [0, 0], 1.0, 10.0)[1].hypotheses[0].place
        for count in (2, 3)
    ]
    assert leaders == [0, 1]


@quick
@given(st.floats(0, 1), st.floats(0, 1), st.floats(0.01, 1), st.floats(0, 1))
def test_no_pose_wins_for_being_better_mapped(miss, through, known_share, held):
    """The two fit alike, and the second's other beams end in unknown space."""
    totals = 50 * np.array([1 + miss + through, 1, miss, through, 1 - held / 2, 0, held / 2])
    whole = ScanEvidence.of(BeamTotals(*totals), totals[0], 0.2)
    part = ScanEvidence.of(BeamTotals(*totals * known_share), totals[0], 0.2)
    assert whole.advantage_over(part) <= 1e-9
    assert whole.advantage_over(ScanEvidence()) <= 0


def test_a_bare_corridor_is_less_distinctive_than_a_room_that_fits_as_well():
    corridor = ScanEvidence.of(BeamTotals(100, 90, 10, 0, xx=0, xy=0, yy=90), 100, 0.2)
    askew = ScanEvidence.of(BeamTotals(100, 90, 10, 0, xx=45, xy=45, yy=45), 100, 0.2)
    room = ScanEvidence.of(BeamTotals(100, 90, 10, 0, xx=45, xy=0, yy=45), 100, 0.2)
    assert corridor.bears_out and corridor.distinctiveness == askew.distinctiveness == 0
    assert room.support == corridor.support and room.distinctiveness > 10


def keyframe_of(points, x=0.0, travel=0.0):
    return Keyframe(
        stamp=travel,
        scan_index=0,
        points=np.array(points, np.float32).reshape(-1, 3),
        clear_to=None,
        pose=planar_pose(x, 0, 0),
        height=None,
        scales=SCALES,
        travel=travel,
        step_covariance=np.zeros((6, 6)),
        continuity=Continuity.TRACKED,
        is_intermediate=False,
    )


def test_scans_that_show_the_same_things_count_once():
    view = LOCALISER.view_steps * SCALES.submap_step
    there_and_back = np.concatenate([np.linspace(0, 2, 21), np.linspace(2, 0, 21), np.zeros(50)])
    travels = np.abs(np.diff(there_and_back, prepend=0)).cumsum()
    viewpoints, novelties = Viewpoints(), []
    for x, travel in zip(view * there_and_back, view * travels, strict=True):
        novelty, viewpoints = viewpoints.novelty_of(keyframe_of([], x, travel))
        novelties.append(novelty)
    assert novelties[0] == 1 and sum(novelties[1:21]) == pytest.approx(2)
    assert sum(novelties[21:]) == 0


@pytest.mark.parametrize("degrees, least, most", [(360, 0, 0), (180, 1, 3)])
def test_a_turn_on_the_spot_is_new_only_to_a_narrow_view(degrees, least, most):
    angles = np.radians(np.arange(0, degrees, 6))
    ring = keyframe_of(4 * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]))
    _, viewpoints = Viewpoints().novelty_of(ring)
    total = 0
    for yaw in np.linspace(0, 2 * np.pi, 30):
        novelty, viewpoints = viewpoints.novelty_of(ring._replace(pose=planar_pose(0, 0, yaw)))
        total += novelty
    assert least <= total <= most


def wall_at_x_2(thickness):
    """Free space from -1 m to the wall, which ends at y = 1 m. All else is unknown."""
    cells = np.full((120, 120), UNKNOWN, np.int8)
    cells[:, :60] = FREE
    cells[:80, 60 : 60 + thickness] = OCCUPIED
    return GridMap(cells, CELL, (-1.025, -3.025))


@pytest.mark.parametrize("thickness, depth", [(1, 0), (2, 0.025), (8, 0.075)])
def test_a_wall_is_its_face_towards_free_space(thickness, depth):
    points, sides, roughness = wall_faces(wall_at_x_2(thickness))
    is_flat = points[:, 1] < 0.5
    assert is_flat.sum() > 60 and roughness == pytest.approx(thickness * CELL / 2)
    assert points[is_flat, 0] == pytest.approx(2 + depth)
    assert sides[is_flat] == pytest.approx(np.tile((-1, 0, 0), (is_flat.sum(), 1)))


@pytest.mark.kernels
@pytest.mark.parametrize(
    "end, expected",
    [
        ((2, -0.5), (1, 1, 0, 0)),  # on the wall
        ((1, -0.5), (1, 0, 1, 0)),  # in free space
        ((4, -1), (1, 0, 0, 0.5)),  # through the wall, half way along the beam
        ((3, 2.5), (0, 0, 0, 0)),  # past the wall's end, into the unknown
        ((4, 1.9), (0, 0, 0, 0)),  # clipping that end
    ],
)
def test_what_the_map_says_of_one_beam(cpu, end, expected):
    matcher = MapMatcher(cpu, PriorMap(wall_at_x_2(1)), SCALES)
    beams = cpu.upload([(*end, 0)])
    (totals,) = matcher._judged(beams, [matcher.T_target_map])
    assert totals[:4] == pytest.approx(expected, abs=0.02)


def test_a_batch_of_poses_is_refined_each_to_its_own_room(cpu):
    angles = np.radians(np.arange(360))
    rays = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    ranges = TWIN_ROOMS.ranges(np.tile((2, 1.5, 0.4), (360, 1)), rays, 20)
    matcher = MapMatcher(cpu, PriorMap(grid_of(TWIN_ROOMS)), SCALES)
    scan = matcher.query_of(keyframe_of(rays * ranges[:, None]), ray_scan=None)
    errors = itertools.product((2, 8), (-0.15, 0.15), (-0.04, 0.04))
    guesses = [planar_pose(x + off, 1.5 - off, yaw) for x, off, yaw in errors]
    matches = matcher.match(scan, [matcher.proposal_at(guess) for guess in guesses])
    for guess, (estimate, evidence) in zip(guesses, matches, strict=True):
        assert estimate.pose == pytest.approx(planar_pose(round(guess[0, 3]), 1.5, 0), abs=0.02)
        assert evidence.known_share == 1 and evidence.distinctiveness == LIKELIHOOD.max_gain


def test_a_frontier_is_found_also_where_the_map_was_cropped_at_it():
    grid = grid_of(TWIN_ROOMS)
    assert not len(frontiers(grid).inside.centres)
    inside, beyond = frontiers(grid._replace(cells=grid.cells[:, :190]))  # cut at x = 8.5 m
    assert np.linalg.norm(inside.centres - (8, 1.5), axis=1).min() < 0.2
    assert np.linalg.norm(beyond.centres - (11, 1.5), axis=1).min() < 0.2
    assert inside.centres[:, 0].min() > 3.5
