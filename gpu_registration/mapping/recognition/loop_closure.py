"""Finding the older submaps that a new one revisits. One false loop ruins a map: be strict.

Where the graph says to within a few cells where an older submap lies, ICP finds the closure.
Anywhere else the finder is asked, and what the graph says is only a prior.
"""

import collections
import functools
import math
from typing import NamedTuple

import numpy as np

from ...cloud.cloud import Cloud
from ...compute.device import Device
from ...geometry import Array, Pose, flattened, in_own_axes, inverse, transform
from ...registration.ars import Prior
from ...registration.plan_search import PlanSearch
from ..graph.atlas import Atlas, Submap, Tie
from .graph_prior import GATE, WORST_DRIFT, Reckoning
from .hint import Hint
from .hypotheses import MOST_RIVALS, Candidate, Places, Spot, lead, plan_of, ranked
from .matching import Fit, Glimpse, Place

_RECENT = 12  # submaps back, which the local map still holds
_NEAR = 3.0  # submap steps, within which two submaps see much the same
_LEAST_OVERLAP = 0.35
# In 2D and in 3D:
_FIRM = {True: 0.008, False: 0.003}  # share of the points that must hold the weakest direction
_BAR = {True: 8.0, False: 2.0}  # odds that a submap reaches in a place that only looks like its own
_STRIDE = {True: 3, False: 1}  # submaps between two glimpses that share few scans
_TRAIL = 3  # glimpses
_DECISIVE = 12.0  # nats of lead
_TOLL = 16.0  # nats
_SELDOM = 4  # searches, of which one is of the less likely nodes
_MOST_WAIT = 3.0  # glimpses between two searches


class Jolt(NamedTuple):
    """A step at which the scans so changed that the robot may have been carried to a look-alike."""

    travel: float
    nodes: int
    """How many there were before it."""


class LoopCloser:
    def __init__(self, device: Device, atlas: Atlas, planar: bool) -> None:
        self._device, self._atlas, self._planar = device, atlas, planar
        self._place = functools.lru_cache(24)(self._place_of)
        self._plans: dict[Submap, tuple[Array, Pose]] = {}
        self._trail: collections.deque[Glimpse] = collections.deque(maxlen=_TRAIL * _STRIDE[planar])
        self._leads: list[tuple[int, Pose]] = []  # nodes, each with its T_node_odom
        self._wait = self._waited = 0.0
        self.jolt: Jolt | None = None
        self._searches = 0

    def forget(self, jolt: Jolt | None = None) -> None:
        """The robot may have been moved: after a `jolt`, or for sure."""
        self.jolt = jolt
        self._trail.clear()
        self._leads, self._wait = [], 0.0

    def search(self, submap: Submap, predicted: Tie, is_last: bool) -> list[Tie]:
        """Verified ties of `submap` to older nodes."""
        atlas, pose = self._atlas, self._atlas.pose_of(predicted)
        if self.jolt is not None and submap.travel > self.jolt.travel + _RECENT * submap.extent:
            self.jolt = None
        if not self._trail or self._trail[-1].pose is not submap.pose:
            self._trail.append(Glimpse(self._place(submap), submap.pose, submap.travel))
        odometry = Reckoning(atlas, predicted)
        variances = odometry.variances
        distances = np.linalg.norm(atlas.graph.poses[:, :3, 3] - pose[:3, 3], axis=1)
        ago = submap.travel - np.array([older.travel for older in atlas.submaps])
        usable = self._usable()
        is_old = usable & (ago > _RECENT * submap.extent + 3 * distances)
        is_near = is_old & np.isfinite(variances) & (distances < _NEAR * submap.extent)
        closures = [
            closure
            for node in self._passes(np.flatnonzero(is_near), pose, ago, variances, submap.extent)
            if (closure := self._closure_nearby(submap, odometry, node))
        ]
        self._waited += 1 / _STRIDE[self._planar] / (1 + 3 * bool(closures))
        self._wait *= not is_last
        if self._leads or self._waited >= self._wait:
            lengths = atlas.lengths((closures[0] if closures else predicted).node)
            if self.jolt is not None:  # no route leads back across it
                lengths[: self.jolt.nodes] = np.inf
            odometry.lengths = lengths
            may_be_here = distances < _NEAR * submap.extent + WORST_DRIFT * lengths
            is_far_round = is_old & may_be_here & (lengths > 2 * _RECENT * submap.extent)
            nodes = self._in_turn(
                usable & np.isinf(lengths), is_far_round & np.isfinite(lengths), predicted
            )
            if found := self._closure_anywhere(submap, odometry, nodes):
                closures.insert(0, found)
        return closures

    def hinted(self, submap: Submap, hint: Hint) -> Tie | None:
        """The tie of `submap` to the main piece that bears a hint out."""
        atlas, prior = self._atlas, hint.prior(submap.pose)
        trail = [Glimpse(self._place(submap), submap.pose, submap.travel)]
        gaps = np.linalg.norm(atlas.graph.poses[:, :2, 3] - prior.pose[:2, 3], axis=1)
        is_near = (gaps < prior.distance + 2 * _NEAR * submap.extent) & (atlas.pieces == atlas.main)
        nodes = np.flatnonzero(is_near & self._usable())
        found = ranked(self._places(), trail, self._spots(trail, nodes, [prior]))
        best = hint.verdict(found, submap.pose)
        return best and _tie(best.node, best.fit, submap)

    def _in_turn(self, is_unlinked: Array, is_far_round: Array, predicted: Tie) -> Array:
        """The nodes to search: mostly other pieces if the robot is astray, and else its own."""
        is_astray = self.jolt or self._atlas.pieces[predicted.node] != self._atlas.main
        mostly, seldom = (is_unlinked, is_far_round) if is_astray else (is_far_round, is_unlinked)
        is_seldom = self._searches % _SELDOM == _SELDOM - 1 and seldom.any()
        return np.flatnonzero(seldom if is_seldom else mostly)

    def _passes(
        self, nodes: Array, pose: Pose, ago: Array, variances: Array, step: float
    ) -> list[int]:
        """A submap of each of two earlier passes: the nearest, and the least surely linked."""
        passes: list[int] = []
        for node in self._by_view(nodes, pose, step).tolist():
            if all(abs(ago[node] - ago[other]) > _RECENT * step for other in passes):
                passes.append(node)
        return passes[:1] + sorted(passes[1:], key=lambda node: -variances[node])[:1]

    def _closure_nearby(self, submap: Submap, odometry: Reckoning, node: int) -> Tie | None:
        place, (guess, covariance) = self._place(submap), odometry.seen_from(node)
        shift, turn = math.sqrt(covariance[:3, :3].trace()), math.sqrt(covariance[5, 5])
        if 3 * (shift + turn * place.cloud.rotation_scale) > 8 * submap.spacing:
            self._waited += 1  # a loop is likely, so the finder is asked sooner
            return None
        fit = self._place(self._atlas.submaps[node]).fit(place, guess, 3)
        if fit is None or not _is_strong(fit):
            return None
        closure = _tie(node, fit, submap)
        return closure if odometry.surprise(closure) < GATE else None

    def _closure_anywhere(self, submap: Submap, odometry: Reckoning, nodes: Array) -> Tie | None:
        places, trail = self._places(), list(self._trail)[:: -_STRIDE[self._planar]][::-1]
        spots, is_due = self._followed_leads(places, submap.pose), self._waited >= self._wait
        found = [] if is_due else self._weighed(ranked(places, trail, spots), submap, odometry)
        if is_due or lead(found) > _DECISIVE:
            spots += self._spots(trail, nodes, odometry.priors(nodes, _NEAR * submap.extent))
            found = self._weighed(ranked(places, trail, spots), submap, odometry)
            self._searches += 1
            self._wait, self._waited = min(1.3 * self._wait + 0.3, _MOST_WAIT), 0.0
        alive = [each for each in found[:4] if each.fit.evidence.log_odds > places.bar]
        self._leads = [(each.node, each.fit.pose @ inverse(submap.pose)) for each in alive]
        if not (lead(found) > _DECISIVE and _is_strong((best := found[0]).fit)):
            return None
        closure, self._leads = _tie(best.node, best.fit, submap), []
        if odometry.surprise(closure) < GATE or math.isinf(odometry.variances[best.node]):
            return closure
        may_be = odometry.allows(best.node, best.pose) or self.jolt is not None
        return closure if may_be and self._is_unique(best, trail) else None

    def _weighed(
        self, found: list[Candidate], submap: Submap, odometry: Reckoning
    ) -> list[Candidate]:
        """What odometry does not expect pays a toll: half, after a jolt or if all have to."""
        toll = _TOLL / 2 if self.jolt else _TOLL
        tolls = [toll * (odometry.surprise(_tie(c.node, c.fit, submap)) > GATE) for c in found]
        waived = max(min(tolls, default=0.0) - _TOLL / 2, 0)
        scored = [
            c._replace(score=c.score - toll + waived) for c, toll in zip(found, tolls, strict=True)
        ]
        return sorted(scored, key=lambda each: -each.score)

    def _is_unique(self, best: Candidate, trail: list[Glimpse]) -> bool:
        """To overrule odometry, a place must look like no other, even one that it cannot be."""
        travels = np.array([each.travel for each in self._atlas.submaps])
        extent = self._atlas.submaps[best.node].extent
        nodes = np.flatnonzero(
            self._usable() & (travels < trail[0].travel - _RECENT * extent * (self.jolt is None))
        )
        spots = [Spot(best.node, best.fit.pose), *self._spots(trail, nodes, [None])]
        found = ranked(self._places(), trail, spots)
        return lead(found) > _DECISIVE and not trail[-1].is_apart(found[0].pose, best.pose)

    def _usable(self) -> Array:
        """Which submaps are of this sensor's kind."""
        return np.array([s.planar == self._planar and s.seen > 0 for s in self._atlas.submaps])

    def _followed_leads(self, places: Places, pose: Pose) -> list[Spot]:
        spots = []
        for node, T_node_odom in self._leads:
            in_map = places.poses[node] @ T_node_odom @ pose
            node = places.nearest(node, in_map)
            spots.append(Spot(node, inverse(places.poses[node]) @ in_map))
        return spots

    def _spots(self, trail: list[Glimpse], nodes: Array, priors: list[Prior | None]) -> list[Spot]:
        """Where the plan of the trail lies on that of some nodes."""
        atlas, last = self._atlas, trail[-1].place
        levels, parts = {}, []
        for node in nodes.tolist():
            plan, tilt = self._plan_of(atlas.submaps[node])
            levels[node] = flattened(atlas.graph.poses[node] @ inverse(tilt))
            parts.append(transform(levels[node], plan))
        if not sum(map(len, parts)):
            return []
        extent, spacing = atlas.submaps[nodes[-1]].extent, last.cloud.spacing
        cell, places = spacing * (1.5 if self._planar else 3.0), atlas.graph.poses[nodes, :3, 3]
        search = PlanSearch(self._device, np.concatenate(parts), cell, places, _NEAR * extent)
        spots, count = [], MOST_RIVALS[self._planar] // (1 + len(priors)) + 1
        plan = last.plan if self._planar else plan_of(trail[-2:])
        for flat in (each for prior in priors for each in search.placements(plan, prior, count)):
            node = int(self._by_view(nodes, flat, extent)[0])
            poses = self._place(atlas.submaps[node]).lifted(last, inverse(levels[node]) @ flat)
            spots += [Spot(node, each) for each in poses]
        return spots

    def _places(self) -> Places:
        atlas = self._atlas

        def nearest(node: int, pose: Pose) -> int:
            older = atlas.submaps[node]
            around = range(max(node - 8, 0), min(node + 9, len(atlas.submaps)))
            along = [
                other
                for other in around
                if atlas.pieces[other] == atlas.pieces[node]
                and abs(atlas.submaps[other].travel - older.travel) < _RECENT * older.extent
                and atlas.submaps[other].seen
                and atlas.submaps[other].travel < self._latest
            ]
            return int(self._by_view(np.array(along or [node]), pose, older.extent)[0])

        return Places(
            lambda node: self._place(atlas.submaps[node]),
            atlas.graph.poses,
            nearest,
            _BAR[self._planar],
            is_partial=True,
        )

    @property
    def _latest(self) -> float:
        """The travel from which on submaps are of the trail itself."""
        return self._trail[0].travel if self._trail else math.inf

    def _by_view(self, nodes: Array, pose: Pose, step: float) -> Array:
        """Those first that are near, and face the same way."""
        poses = self._atlas.graph.poses[nodes]
        distances = np.linalg.norm(poses[:, :2, 3] - pose[:2, 3], axis=1)
        facing = poses[:, :3, 0] @ pose[:3, 0]
        return np.asarray(nodes[np.argsort(distances + (1 - facing) * step, kind="stable")])

    def _plan_of(self, submap: Submap) -> tuple[Array, Pose]:
        if submap not in self._plans:
            place = self._place(submap)
            self._plans[submap] = place.plan, place.tilt
        return self._plans[submap]

    def _place_of(self, submap: Submap) -> Place:
        points = self._device.upload(submap.points)
        cloud = Cloud(self._device, points, submap.spacing, self._planar, np.zeros(3), submap.seen)
        return Place(cloud, submap.pose[2, :3])


def _is_strong(fit: Fit) -> bool:
    """Firmness is what a bare corridor lacks."""
    evidence = fit.evidence
    is_firm = min(evidence.information) > _FIRM[evidence.planar] * evidence.weight
    return is_firm and fit.match.overlap > _LEAST_OVERLAP and not fit.match.fault


def _tie(node: int, fit: Fit, submap: Submap) -> Tie:
    """Submaps are themselves a little bent, whatever the match says."""
    shift, turn = submap.spacing / 12, submap.spacing / 12 / (3 * submap.extent)
    bent = np.diag([shift**2] * 3 + [turn**2] * 3)
    return Tie(node, fit.pose, in_own_axes(fit.match.covariance, fit.pose) + bent)
