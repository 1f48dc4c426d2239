"""The atlas that a run begins with when it extends a map."""

import dataclasses

import numpy as np

from ...geometry import Array, inverse
from ..grid.rays import RayScan
from ..lazy import Lazy
from ..stored import StoredMap
from .atlas import Atlas, is_well_covered
from .pose_graph import Edge
from .submap import Submap, SubmapCloud

_TRAVEL_BETWEEN_RUNS = 1e6  # metres; so much that no submap of an earlier run counts as recent


def reopened(planar: bool, opened: StoredMap) -> Atlas:
    """The stored atlas, with an empty submap at the origin that stands for the map as a whole."""
    opened = _in_the_past(_without_surplus_nodes(opened))
    whole_map = Submap(
        stamp=None,
        pose=np.eye(4),
        cloud=Lazy.known(SubmapCloud(np.zeros((0, 3), np.float32), anchor_point_count=0)),
        spacing=1.0,
        ray_scans=(),
        travel=-_TRAVEL_BETWEEN_RUNS,
        step=1.0,
        planar=planar,
    )
    return Atlas(
        planar,
        submaps=[*opened.submaps, whole_map],
        poses=[*opened.poses, np.eye(4)],
        edges=opened.edges,
        fixed_nodes=opened.settled | {len(opened.submaps)},
        revisits=opened.revisits,
    )


def _without_surplus_nodes(opened: StoredMap) -> StoredMap:
    """Without the settled nodes that are empty, or that lie where earlier ones are enough.

    A run makes nodes until it is found in the map, however well covered the place turns out to be.
    So a map would grow with each time that it is extended. Its `base` shows all that they saw.
    """
    submaps, poses = opened.submaps, opened.poses
    is_planar = np.array([submap.planar for submap in submaps], bool)
    is_kept_and_settled = np.zeros(len(submaps), bool)
    stand_ins = {node: node for node in range(len(submaps))}
    for node in sorted(opened.settled):
        submap = submaps[node]
        is_rival = is_kept_and_settled & (is_planar == submap.planar)
        if submap.is_empty:
            del stand_ins[node]
        elif is_well_covered(poses[node], submap.step, poses, is_rival):
            distances = np.linalg.norm(poses[:, :3, 3] - poses[node, :3, 3], axis=1)
            stand_ins[node] = int(np.where(is_rival, distances, np.inf).argmin())
        else:
            is_kept_and_settled[node] = True

    kept = sorted(set(stand_ins.values()))
    numbers = {node: number for number, node in enumerate(kept)}
    return opened._replace(
        submaps=tuple(submaps[node] for node in kept),
        poses=poses[kept],
        edges=_edges_between(stand_ins, numbers, opened.edges, poses),
        settled=frozenset(numbers[node] for node in opened.settled if node in numbers),
        revisits=opened.revisits.of_nodes(numbers),
    )


def _edges_between(
    stand_ins: dict[int, int], numbers: dict[int, int], edges: tuple[Edge, ...], poses: Array
) -> tuple[Edge, ...]:
    """Each edge between the nodes that stand in for its ends, so that routes stay as they were.

    Z' = T_first'^-1 T_first Z T_second^-1 T_second'.
    """
    by_ends: dict[frozenset[int], Edge] = {}
    for edge in edges:
        if edge.first not in stand_ins or edge.second not in stand_ins:
            continue
        first, second = stand_ins[edge.first], stand_ins[edge.second]
        if first == second:
            continue
        T_first_old = inverse(poses[first]) @ poses[edge.first]
        T_old_second = inverse(poses[edge.second]) @ poses[second]
        moved = dataclasses.replace(
            edge,
            first=numbers[first],
            second=numbers[second],
            pose=T_first_old @ edge.pose @ T_old_second,
        )
        by_ends.setdefault(frozenset((first, second)), moved)
    return tuple(by_ends.values())


def _in_the_past(opened: StoredMap) -> StoredMap:
    """With its travel and the indices of its scans before those of the run that begins."""
    revisits = opened.revisits
    travels = [each.travel for each in opened.submaps]
    travels += [each.travel for each in revisits.scans]
    travel_shift = max(travels, default=0.0) + _TRAVEL_BETWEEN_RUNS
    scans = [scan for submap in opened.submaps for scan in submap.ray_scans]
    scans += [each.scan for each in revisits.scans]
    index_shift = max((scan.index for scan in scans), default=0) + 1

    def earlier(scan: RayScan) -> RayScan:
        return RayScan(scan.rays, scan.pose, scan.index - index_shift)

    submaps = tuple(
        dataclasses.replace(
            each, travel=each.travel - travel_shift, ray_scans=tuple(map(earlier, each.ray_scans))
        )
        for each in opened.submaps
    )
    revisits = revisits._replace(
        scans=tuple(
            each._replace(travel=each.travel - travel_shift, scan=earlier(each.scan))
            for each in revisits.scans
        ),
        clouds=tuple(each._replace(travel=each.travel - travel_shift) for each in revisits.clouds),
    )
    return opened._replace(submaps=submaps, revisits=revisits)
