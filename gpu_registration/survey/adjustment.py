"""Registering the stations: match each pair, chain the surest, refine, and adjust all together."""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree

from ..cloud.cloud import Cloud
from ..compute.device import Device
from ..geometry import Array, Pose, in_own_axes, inverse, separation, translation
from ..mapping.graph.pose_graph import Edge, PoseGraph
from ..registration import icp
from ..registration.match import Match, is_apart
from ..registration.methods import align
from ..settings import Settings
from .station import Station

_MIN_POINTS = 100
Matches = dict[tuple[int, int], Match]
"""By the stations (a, b) with a < b, the match whose pose is T_a_b."""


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
    """By station, from its file's frame into that of the first registered, or of its rough pose."""
    pairs: list[Pair]
    left_out: dict[int, str]
    """By station, why."""


def adjust(device: Device, stations: list[Station], settings: Settings) -> Survey:
    """Here the frame of a station has its origin at the station's `centre`."""
    spacings = [station.spacing for station in stations if len(station.match_points)]
    spacing = float(np.median(spacings)) if spacings else 1.0
    clouds = [station.cloud(device, spacing) for station in stations]

    # Match every pair, and chain the verified matches into a first estimate of each pose.
    usable = [k for k, cloud in enumerate(clouds) if len(cloud) >= _MIN_POINTS]
    matches = {
        (a, b): align(clouds[b], clouds[a], _guess(stations[a], stations[b]), settings=settings)
        for a, b in itertools.combinations(usable, 2)
    }
    verified = {pair: match for pair, match in matches.items() if not match.fault}
    chained = _chain(verified, len(stations))
    registered = sorted(chained)
    graph = PoseGraph(planar=False)
    for k in registered:
        graph.add_node(chained[k])

    @functools.lru_cache(2)
    def fine_cloud(k: int) -> Cloud:
        return stations[k].cloud(device, stations[k].fine_spacing)

    # Each pair that overlaps is refined on the dense points, and becomes an edge of the graph.
    overlap_and_residual = {}
    for (i, a), (j, b) in itertools.combinations(enumerate(registered), 2):
        start = icp.refine(clouds[b], clouds[a], inverse(chained[a]) @ chained[b]).pose
        coarse = Match(clouds[b], clouds[a], start)
        if coarse.fault:
            if not matches[a, b].is_certain:
                continue
            start = matches[a, b].pose  # The chain is wrong here, but the pair's own match holds.
        match = _refined(stations[b], fine_cloud(a), start)
        edge = Edge(i, j, match.pose, _covariance(match), is_closure=True)
        overlap_and_residual[edge] = coarse.overlap, match.rmse
        graph.add_edge(edge)
    dropped = graph.optimise()

    pairs = []
    for edge, (overlap, residual) in overlap_and_residual.items():
        adjusted = inverse(graph.poses[edge.first]) @ graph.poses[edge.second]
        misclosure, _ = separation(adjusted, edge.pose)
        pair = Pair(
            first=stations[registered[edge.first]].name,
            second=stations[registered[edge.second]].name,
            overlap=overlap,
            residual=residual,
            misclosure=misclosure,
            used=edge not in dropped,
        )
        pairs.append(pair)

    first = stations[registered[0]]
    T_world_file = np.eye(4) if first.rough_pose is None else first.rough_pose
    T_world_graph = T_world_file @ translation(first.centre)
    poses = {
        k: T_world_graph @ T_graph_station @ translation(-stations[k].centre)
        for k, T_graph_station in zip(registered, graph.poses, strict=True)
    }
    left_out = {
        k: _why_left_out(k, matches, registered) for k in range(len(stations)) if k not in poses
    }
    return Survey(poses, pairs, left_out)


def _guess(first: Station, second: Station) -> Pose:
    """T_first_second by the rough poses. Without those, the files may still share a frame."""
    between_files = np.eye(4)
    if first.rough_pose is not None and second.rough_pose is not None:
        between_files = inverse(first.rough_pose) @ second.rough_pose
    return translation(-first.centre) @ between_files @ translation(second.centre)


def _chain(matches: Matches, count: int) -> dict[int, Pose]:
    """The poses of the largest connected component, along its maximum spanning tree.

    A match weighs its overlap, plus one for each triangle of matches that it closes.
    """
    weights = np.zeros((count, count))
    for pair, match in matches.items():
        weights[pair] = match.overlap + 1e-3  # A weight of zero would mean no edge.
    for a, b, c in itertools.combinations(range(count), 3):
        triangle = (a, b), (b, c), (a, c)
        if all(pair in matches for pair in triangle):
            T_a_c = matches[a, b].pose @ matches[b, c].pose
            direct = matches[a, c]
            if not is_apart(T_a_c, direct.pose, direct.source):
                for pair in triangle:
                    weights[pair] += 1

    tree = minimum_spanning_tree(-weights)
    _, components = connected_components(tree, directed=False)
    root = int(np.bincount(components)[components].argmax())
    order, parents = breadth_first_order(tree, root, directed=False)
    poses = {root: np.eye(4)}
    for b in order[1:].tolist():
        a = int(parents[b])
        T_a_b = matches[a, b].pose if a < b else inverse(matches[b, a].pose)
        poses[b] = poses[a] @ T_a_b
    return poses


def _refined(station: Station, target: Cloud, start: Pose) -> Match:
    source = dataclasses.replace(target, points=target.device.upload(station.match_points))
    return Match(source, target, icp.refine(source, target, start, precision=0.005).pose)


def _covariance(match: Match) -> Array:
    """Of an edge. A pair is never surer than half its residual.

    Standard deviations are taken ten times over, so that the graph drops only gross errors.
    """
    translation_sigma = match.rmse / 2 + 1e-4 * match.source.spacing
    rotation_sigma = translation_sigma / match.source.rotation_scale
    floor = np.diag([translation_sigma**2] * 3 + [rotation_sigma**2] * 3)
    return 100 * (in_own_axes(match.covariance, match.pose) + floor)


def _why_left_out(station: int, matches: Matches, registered: list[int]) -> str:
    tried = [
        match for pair, match in matches.items() if station in pair and set(pair) & set(registered)
    ]
    if not tried:
        return "it, or every placed station, has too few points"
    best = max(tried, key=lambda match: match.score)
    return f"it matches no placed station; at best, {best.fault}"
