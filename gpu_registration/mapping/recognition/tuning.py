"""The numbers that tune localisation in an opened map. mapping/tuning.py defines the units.

A *view* is the evidence of one scan that shows nothing which was counted before.
"""

import math
from dataclasses import dataclass

from ...compute.algebra import SolverTuning


@dataclass(frozen=True, kw_only=True)
class FaceTuning:
    max_thickness: float = 0.5
    """Metres. A thicker wall is solid, and no more blurred than one of this thickness."""
    max_undecided_width: float = 0.2
    """Metres of unknown cells that may lie between a wall's face and free space."""


@dataclass(frozen=True, kw_only=True)
class MapMatchTuning:
    min_grid_spacing: float = 1.5
    """Cells. Points that are closer together would show the grid's staircase as normals."""
    min_roughness: float = 0.5
    """Spacings by which a point may lie off its surface, even in the best of maps."""
    front_tolerance: float = 0.75
    """Spacings before a surface at which a beam's end is half a hit."""
    back_tolerance: float = 0.25
    """Spacings, plus the map's roughness: the same behind a surface."""
    error_per_metre: float = 0.02
    """Of a beam, by which both grow, and the roughness too. A map is bent and stretched."""
    cloud_error_per_metre: float = 0.005
    """The same for ICP in a cloud. A lidar has measured that, where a grid may have been drawn."""
    max_kernel_scale: float = 3.0
    """Spacings. ICP's robust kernel starts as wide as the prior is, up to this."""
    precision: float = 0.1
    """Share of the roughness. ICP stops at so small a step."""
    max_iterations: int = 15
    """Of ICP. A guess that needs more was in the wrong basin."""
    max_refined_points: int = 600
    """Of a scan. More would not fix the pose better than the map is."""
    max_judged_beams: int = 300
    """Of a 3D scan. So many give a share to within 3 %."""
    stretch: float = 0.03
    """Metres by which a map strays from the building over one metre, as a random walk."""
    bend: float = 0.005
    """Radians, likewise."""
    map_rotation_sigma: float = 0.01
    """Radians by which a map is turned about any one place, which no match with it can show."""
    proposal_translation_sigma: float = 2.0
    """Spacings by which a pose from branch and bound is off, which is a cell or two."""
    proposal_rotation_sigma: float = 0.05
    """Radians, likewise."""


@dataclass(frozen=True, kw_only=True)
class LikelihoodTuning:
    """The weights are rounded from a logistic fit to right poses and to the best wrong ones."""

    hit_weight: float = 2.4
    """Nats for each e-fold of the share of hits."""
    miss_weight: float = 2.7
    """The same against the share of misses."""
    through_weight: float = 1.1
    """The same against the share of beams that pass through a wall."""
    localisability_weight: float = 1.6
    """The same for the hits that hold the weakest direction. The fit gave 2.3, which let a
    corridor with pilasters pass for another."""
    least_hit_share: float = 0.02
    """Even a wrong pose has this many."""
    least_miss_share: float = 0.03
    """Even a right pose in a good map has this many, from noise and edges."""
    least_through_share: float = 0.01
    """Likewise."""
    normal_variance: float = 0.02
    """Square radians. By so much a bare wall's normals seem to hold a pose along it.

    ICP allows for the same, as MIN_NORMAL_ERROR2 in kernels/map_match.h.
    """
    contradicted_fit: float = 4.0
    """Nats. A right pose stays above this amid a crowd, or before doors that have been opened."""
    look_alike_fit: float = 10.5
    """Nats, with localisability. The best places in another building's map stay below this."""
    gain: float = 2.8
    """Nats against "off the map" for each nat above that, since wrong places thin out fast."""
    rival_gain: float = 3.0
    """Nats between two poses for each nat of support. It offsets how slowly views come."""
    rival_structure_weight: float = 3.0
    """Nats between two poses for each e-fold of localisability."""
    max_gain: float = 13.0
    """Nats of one view. An exact copy of a place is rare, but not rarer than this."""
    max_borrowed_gain: float = 4.0
    """Nats that a new pose may gain beyond its own, for fitting as well as a distinctive one."""
    extent_of_a_view: float = 10.0
    """Metres of wall. A scan that shows less counts less: any building has a corner that fits."""
    min_known_share: float = 0.3
    """Of the beams. A pose at which the map knows fewer is not borne out."""


@dataclass(frozen=True, kw_only=True)
class BeliefTuning:
    proposal_penalty: float
    """Nats. Minus the log prior of a place that search offers, against "off the map"."""
    unknown_penalty: float
    """Nats a view for a hypothesis that the map shows little of, unless that is being followed."""
    plainness_penalty: float
    """Nats a view that a leader loses to "off the map" while it is not distinctive, likewise."""
    frontier_penalty: float
    """Nats more for a new place, times the square of the scan's share that is unknown there."""
    dropping_margin: float
    """Nats behind the leader at which a hypothesis is dropped."""
    max_hypotheses: int
    """That live on."""
    replayed_scans: int
    """Earlier scans by which a new hypothesis is weighed."""
    replay_novelty: float
    """Views between two of those."""
    min_replayed_support: float
    """Nats. With less, the robot was elsewhere at that scan, and the replay ends."""


@dataclass(frozen=True, kw_only=True)
class BackOff:
    growth: float = 1.3
    """The interval between searches is multiplied by this after each."""
    increment: float
    """Views that are added to it then."""
    max_interval: float
    """Views."""


@dataclass(frozen=True, kw_only=True)
class LocaliserTuning:
    belief: BeliefTuning = BeliefTuning(
        proposal_penalty=1.0,  # small, since the likelihood already allows for picking the best
        unknown_penalty=0.6,  # robots mostly keep to their maps; this settles a tie in some 30 m
        frontier_penalty=16.0,  # for the same reason
        plainness_penalty=1.0,  # so a lucky view is forgotten within some 20 m
        dropping_margin=22.0,  # a look-alike of a verified pose lives on
        max_hypotheses=24,  # a long corridor has about so many places that look alike
        replayed_scans=8,
        replay_novelty=0.3,  # together some three views, which is about what a decision takes
        min_replayed_support=0.0,
    )
    kidnapping_penalty: float = 16.0
    """Nats. Minus the log prior that the robot was carried off, while the tracker saw nothing."""
    uncertain_penalty: float = 12.0
    """The same when the tracker was unsure."""
    suspected_penalty: float = 3.0
    """The same when the tracker suspects a kidnapping."""
    claiming_margin: float = math.log(2999)
    """Nats by which a pose must outweigh all else together, to be verified."""
    regaining_margin: float = math.log(199)
    """The same for the pose that was verified last, after a doubt."""
    keeping_margin: float = math.log(19)
    """The same to stay so. It is lower, so that `localised` does not flicker."""
    check_steps: float = 0.4
    """Steps of travel between two checks of a verified pose. Odometry drifts little in that."""
    max_check_distance: float = 0.5
    """Metres between them at most. A step is long outdoors, and a slip must not stand for one."""
    check_period: float = 2.0
    """Seconds between them at most. The tracker reports any sudden change itself."""
    expiry_steps: float = 5.0
    """Steps of travel with no check, after which a pose is no longer verified. A search fits in."""
    view_steps: float = 3.0
    """Steps of travel after which a scan counts as a whole new view."""
    gaze_lever_arm: float = 0.35
    """Typical ranges. A half turn of a 180-degree laser then counts as about a view."""
    min_novelty: float = 0.03
    """Views. A scan that brings less is taken to be from the same place."""
    remembered_views: float = 20.0
    """Views of travel, after which a place counts as new again. So a change is noticed in time."""


@dataclass(frozen=True, kw_only=True)
class SpaceTuning:
    cell: float = 0.2
    """Metres. The regions of a grid that are searched need be no finer."""
    min_opening: float = 0.6
    """Metres. Free space that is narrower was seen by a few beams only, and is no way out."""
    wall_clearance: float = 0.4
    """Metres from a wall, within which unknown space is only that wall's far side."""
    depth_inside: float = 4.0
    """Metres from a frontier, within which a place loses much of its scan to the unknown."""
    depth_beyond: float = 8.0
    """Metres from it, within which most of that part ends."""


@dataclass(frozen=True, kw_only=True)
class SearchTuning:
    planar_proposals: int = 24
    """Places that one search of a grid offers."""
    spatial_proposals: int = 6
    """The same in a cloud, where each costs more, and fewer look alike."""
    window_proposals: int = 4
    """The same near a hint or the last pose. So small a region holds few."""
    planar_cell: float = 1.25
    """Spacings. The cell of branch and bound in a grid."""
    spatial_cell: float = 2.5
    """The same in a cloud."""
    frontier_proposals: int = 24
    """Places that a search of the frontiers offers."""
    cloud_position_spacing: float = 12.0
    """Spacings between the positions that are searched in a map that does not say what is free."""
    scan_radius: float = 2.5
    """Times a scan's RMS range, within which nearly all of its points lie."""
    min_tile_share: float = 0.3
    """Of a well-filled tile's points. Features are not sought in emptier tiles of a cloud."""
    back_off: BackOff = BackOff(increment=0.1, max_interval=1.5)
    """While no pose is verified. It bounds the time to find a robot that comes onto the map."""
    at_rest: float = 0.03
    """Views that a keyframe counts for at least while no pose is verified, even at rest."""
    verified_interval: float = 4.0
    """Views between two searches for rivals of a verified pose."""


@dataclass(frozen=True, kw_only=True)
class HintPrior:
    name: str
    """What the log calls the hint."""
    peak: float
    """Nats by which the hinted pose is likelier than any other."""
    distance_sigma: float
    """Metres."""
    angle_sigma: float
    """Radians."""
    counts_against_off_map: bool = False
    """Whether it is so narrow that a fit within it is no chance, and shows that this is the map."""
    is_followed_if_rejected: bool = True
    """Whether it gives `map -> odom` even if the scans do not fit, for want of anything better."""


@dataclass(frozen=True, kw_only=True)
class HintTuning:
    distance: float = 2.0
    """Metres by which a click in RViz may be off. So far round it is searched."""
    angle: float = 0.8
    """Radians, likewise."""
    given: HintPrior = HintPrior(
        name="initial pose", peak=14.0, distance_sigma=0.75, angle_sigma=0.3
    )
    """Enough to settle a tie between identical rooms, and less than the kidnapping penalty."""
    remembered: HintPrior = HintPrior(
        name="remembered pose",
        peak=6.5,
        distance_sigma=0.15,
        angle_sigma=0.06,
        counts_against_off_map=True,
        is_followed_if_rejected=False,  # nobody asked for that pose, so nothing may plan by it
    )
    """Too little to settle such a tie, since the robot may have been moved to the other room."""
    lost: HintPrior = HintPrior(name="last pose", peak=8.0, distance_sigma=1.0, angle_sigma=0.2)
    """Round a pose that the map contradicts. It has more often slipped than been carried off."""


HINT = HintTuning()
FACES = FaceTuning()
MAP_MATCH = MapMatchTuning()
LIKELIHOOD = LikelihoodTuning()
LOCALISER = LocaliserTuning()
SPACES = SpaceTuning()
SEARCH = SearchTuning()
SOLVER = SolverTuning(
    independent_points=50,  # a scan is worth no more, since a map's errors are shared
    weak_share=0.05,  # of the weight; along a direction with less, noisy normals are left out
    half_trust_inliers=1.0,  # points; a door frame in a corridor gives no more
    firm_inliers=2.5,  # points that it takes to show that the prior was far off
    prior_freedom=4.0,  # of Student's t: heavy tails, and still a finite variance
    decouples_weak_directions=False,  # a hypothesis keeps the correlations of its prior
)
