"""Placing the stations: search pair by pair, chain the surest, refine, and adjust all together."""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree

from ..cloud.cloud import Cloud
from ..compute.device import Device
from ..geometry import Pose, in_own_axes, inverse, separation, translation
from ..mapping.graph.pose_graph import Edge, PoseGraph
from ..registration import icp
from ..registration.match import Match, is_apart
from ..registration.methods import align
from ..settings import Settings
from .station import Station

_FEWEST_POINTS = 100
Matches = dict[tuple[int, int], Match]


class Pair(NamedTuple):
    first: str
    second: str
    overlap: float
    residual: float
    """RMS distance of the second's agreeing points from the first's surfaces."""
    misclosure: float
    """How far the adjustment has moved the second from where this pair alone puts it."""
    used: bool


class Survey(NamedTuple):
    poses: dict[int, Pose]
    """By station, from its file's frame into that of the first placed, or of its rough pose."""
    pairs: list[Pair]
    left_out: dict[int, str]
    """By station, why."""


def adjust(device: Device, stations: list[Station], settings: Settings) -> Survey:
    spacing = float(
        np.median([station.spacing for station in stations if len(station.matched)] or 1)
    )
    clouds = [station.cloud(device, spacing) for station in stations]
    usable = [k for k, cloud in enumerate(clouds) if len(cloud) >= _FEWEST_POINTS]
    found = {
        (a, b): align(clouds[b], clouds[a], _guess(stations[a], stations[b]), settings)
        for a, b in itertools.combinations(usable, 2)
    }
    chained = _chain(
        {ends: match for ends, match in found.items() if not match.fault}, len(stations)
    )
    graph, placed = PoseGraph(planar=False), sorted(chained)
    for k in placed:
        graph.add_node(chained[k])
    fine = functools.lru_cache(2)(lambda k: stations[k].cloud(device, stations[k].fine_spacing))
    measured = {}
    for (i, a), (j, b) in itertools.combinations(enumerate(placed), 2):
        start = icp.refine(clouds[b], clouds[a], inverse(chained[a]) @ chained[b]).pose
        if not (rough := Match(clouds[b], clouds[a], start)).fault or found[a, b].is_certain:
            match = _refined(stations[b], fine(a), found[a, b].pose if rough.fault else start)
            edge = Edge(i, j, match.pose, _covariance(match), is_closure=True)
            measured[edge] = rough.overlap, match.equations.rmse
            graph.add_edge(edge)
    dropped = graph.optimise()

    pairs = []
    for edge, figures in measured.items():
        adjusted = inverse(graph.poses[edge.first]) @ graph.poses[edge.second]
        names = stations[placed[edge.first]].name, stations[placed[edge.second]].name
        pairs.append(
            Pair(*names, *figures, separation(adjusted, edge.pose)[0], edge not in dropped)
        )
    first = stations[placed[0]]
    world = (np.eye(4) if first.rough_pose is None else first.rough_pose) @ translation(
        first.centre
    )
    poses = {
        k: world @ pose @ translation(-stations[k].centre)
        for k, pose in zip(placed, graph.poses, strict=True)
    }
    return Survey(
        poses, pairs, {k: _why(k, found, placed) for k in range(len(stations)) if k not in poses}
    )


def _guess(first: Station, second: Station) -> Pose:
    """Without rough poses, the files may still share a frame."""
    between = np.eye(4)
    if first.rough_pose is not None and second.rough_pose is not None:
        between = inverse(first.rough_pose) @ second.rough_pose
    return translation(-first.centre) @ between @ translation(second.centre)


def _chain(matches: Matches, count: int) -> dict[int, Pose]:
    """The poses of the largest connected group, along the matches that others bear out most."""
    support = np.zeros((count, count))
    for ends, match in matches.items():
        support[ends] = match.overlap + 1e-3
    for a, b, c in itertools.combinations(range(count), 3):
        if {(a, b), (b, c), (a, c)} <= matches.keys():
            around, direct = matches[a, b].pose @ matches[b, c].pose, matches[a, c]
            support[[a, b, a], [b, c, c]] += not is_apart(around, direct.pose, direct.source)
    tree = minimum_spanning_tree(-support)
    groups = connected_components(tree, directed=False)[1]
    root = int(np.bincount(groups)[groups].argmax())
    order, before = breadth_first_order(tree, root, directed=False)
    poses = {root: np.eye(4)}
    for b in order[1:].tolist():
        a = int(before[b])
        poses[b] = poses[a] @ (matches[a, b].pose if a < b else inverse(matches[b, a].pose))
    return poses


def _refined(station: Station, target: Cloud, start: Pose) -> Match:
    source = dataclasses.replace(target, points=target.device.upload(station.matched))
    return Match(source, target, icp.refine(source, target, start, precision=0.005).pose)


def _covariance(match: Match) -> Pose:
    """A pair is never surer than its residual. The factor has only gross errors dropped."""
    shift = match.equations.rmse / 2 + 1e-4 * match.source.spacing
    floor = np.diag([shift**2] * 3 + [(shift / match.source.rotation_scale) ** 2] * 3)
    return 100 * (in_own_axes(match.covariance, match.pose) + floor)


def _why(station: int, found: Matches, placed: list[int]) -> str:
    tried = [match for ends, match in found.items() if station in ends and set(ends) & set(placed)]
    if not tried:
        return "it, or every placed station, has too few points"
    return f"it matches no placed station; at best, {max(tried, key=lambda m: m.score).fault}"
