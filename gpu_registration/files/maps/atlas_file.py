"""A map's submaps and graph as records. Each record holds what has changed since the one before.

docs/maps.md lists the arrays. Their names are part of the format, and do not follow the code's.
"""

import itertools
import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ...errors import InputError, one_line
from ...geometry import Array, Pose
from ...mapping.graph.pose_graph import Edge
from ...mapping.graph.revisits import Revisits
from ...mapping.graph.submap import Submap, SubmapCloud
from ...mapping.grid.occupancy import GridMap
from ...mapping.grid.prior_map import PriorMap
from ...mapping.lazy import Lazy
from ...mapping.stored import StoredMap
from ..text import read_text
from .records import Record, pack_record, read_records
from .revisit_records import is_continued_by, is_of_revisits, revisit_records, revisits_of
from .scan_arrays import scan_arrays, scans_of

MANIFEST = "atlas.json"
RECORDS = "atlas.bin"
VERSION = 3  # version 1 had only the grid and the cloud, and version 2 had no revisits
_FORMAT = "gpu_registration map"
_SUBMAPS_PER_RECORD = 64
_UNFINISHED_PREFIX = "pending_"
_LEVER_ARM = 10.0  # metres, at which a node's rotation counts as a movement

UnfinishedSubmap: TypeAlias = tuple[Submap, Pose] | None
"""What a run had gathered for its next submap, with its T_map_anchor."""


def manifest_text(size: int | None, has_cloud: bool = False) -> str:
    """`size` is that of the records in bytes, once they are finished."""
    manifest = {"format": _FORMAT, "version": VERSION, "bytes": size, "cloud": has_cloud}
    return json.dumps(manifest, indent=2) + "\n"


def read_manifest(path: Path) -> dict[str, Any]:
    damaged = InputError(f"{path} is damaged: it does not describe a map")
    try:
        manifest = json.loads(read_text(path))
    except (ValueError, RecursionError):
        raise damaged from None
    if not isinstance(manifest, dict) or manifest.get("format") != _FORMAT:
        raise damaged
    version = manifest.get("version")
    if type(version) is not int:
        raise damaged
    if version > VERSION:
        raise InputError(
            f"{path} is of map format {version}, and this release reads up to {VERSION}: "
            "upgrade gpu_registration"
        )
    if "bytes" not in manifest or not isinstance(manifest["bytes"], int | None):
        raise damaged
    return manifest


class AtlasEncoder:
    """Turns successive snapshots of a map into records. It remembers what it has encoded."""

    def __init__(self) -> None:
        self._poses: Array = np.zeros((0, 4, 4))
        self._edges: set[Edge] = set()
        self._revisits = Revisits()

    def can_append(self, stored: StoredMap) -> bool:
        """False once revisits have been condensed or dropped. That takes a new file and encoder."""
        return is_continued_by(self._revisits, stored.revisits)

    def records(
        self, stored: StoredMap, unfinished: UnfinishedSubmap = None, tolerance: float = 0.0
    ) -> Iterator[bytes]:
        """Nodes that have moved by no more than `tolerance` metres are left as they were."""
        yield from self._graph_records(stored, unfinished, tolerance)
        yield from self.revisit_records(stored)

    def revisit_records(self, stored: StoredMap) -> Iterator[bytes]:
        """These are enough while the submaps and the graph have not changed."""
        yield from revisit_records(stored.revisits, known=self._revisits)
        self._revisits = stored.revisits

    def _graph_records(
        self, stored: StoredMap, unfinished: UnfinishedSubmap, tolerance: float
    ) -> Iterator[bytes]:
        known = len(self._poses)
        if stored.base is not None and not known:
            yield pack_record(_prior_map_arrays(stored.base))
        for first in range(known, len(stored.submaps), _SUBMAPS_PER_RECORD):
            yield pack_record(_submap_arrays(stored.submaps[first : first + _SUBMAPS_PER_RECORD]))

        # This bounds how far a point with each coordinate at the lever arm has moved on any axis.
        far_point = (_LEVER_ARM, _LEVER_ARM, _LEVER_ARM, 1)
        movements = (np.abs(stored.poses[:known] - self._poses) @ far_point).max(axis=1, initial=0)
        new_nodes = np.arange(known, len(stored.poses))
        nodes = np.concatenate([np.flatnonzero(movements > tolerance), new_nodes])
        new_edges = [edge for edge in stored.edges if edge not in self._edges]
        dropped_edges = self._edges.difference(stored.edges)
        ends_and_kinds = [(edge.first, edge.second, edge.is_closure) for edge in new_edges]
        arrays = {
            "nodes": nodes,
            "node_poses": stored.poses[nodes],
            "settled": np.array([] if known else sorted(stored.settled), int),
            "resolution": np.array(stored.resolution),
            "edges": np.array(ends_and_kinds, int).reshape(-1, 3),
            "edge_poses": np.array([edge.pose for edge in new_edges]),
            "edge_covariances": np.array([edge.covariance for edge in new_edges]),
            "dropped_edges": np.array([(edge.first, edge.second) for edge in dropped_edges], int),
        }
        if unfinished is not None:
            submap, T_map_anchor = unfinished
            for name, array in (_submap_arrays([submap]) | {"place": T_map_anchor}).items():
                arrays[_UNFINISHED_PREFIX + name] = array
        yield pack_record(arrays)

        self._poses = np.concatenate([self._poses, stored.poses[known:]])
        self._poses[nodes] = stored.poses[nodes]
        self._edges = set(stored.edges)


def read_atlas(path: Path, size: int | None) -> tuple[StoredMap, UnfinishedSubmap]:
    """`size` is what the manifest says, which is None for a run that never ended."""
    try:
        if size is not None and size != path.stat().st_size:
            raise InputError(f"{path} is damaged: it has {path.stat().st_size} of {size} bytes")
        return _replayed(read_records(path, is_finished=size is not None))
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except (KeyError, ValueError, IndexError, TypeError) as error:
        raise InputError(f"{path} is damaged: {one_line(error)}") from error


def _replayed(records: Iterator[Record]) -> tuple[StoredMap, UnfinishedSubmap]:
    prior_map = None
    submaps: list[Submap] = []
    poses: dict[int, Pose] = {}
    edges: dict[tuple[int, int], Edge] = {}
    fixed_nodes: set[int] = set()
    resolution = 0.0
    unfinished = None
    of_revisits = []

    for record in records:
        if "base_cells" in record:
            prior_map = _prior_map_of(record)
        elif "submaps" in record:
            submaps += _submaps_of(record)
        elif is_of_revisits(record):
            of_revisits.append(record)
        else:
            poses.update(zip(record["nodes"].tolist(), record["node_poses"], strict=True))
            for first, second in record["dropped_edges"].tolist():
                del edges[first, second]
            edges.update({(edge.first, edge.second): edge for edge in _edges_of(record)})
            fixed_nodes.update(record["settled"].tolist())
            resolution = float(record["resolution"])
            unfinished = _unfinished_submap_of(record)

    # After a power cut, the last submaps may lack the record that places them.
    node_count = len(poses)
    stored = StoredMap(
        base=prior_map,
        submaps=tuple(submaps[:node_count]),
        poses=np.array([poses[node] for node in range(node_count)]).reshape(-1, 4, 4),
        edges=tuple(edges.values()),
        settled=frozenset(fixed_nodes),
        resolution=resolution,
        revisits=revisits_of(of_revisits),
    )
    return stored, unfinished


def _prior_map_arrays(prior_map: PriorMap) -> dict[str, Array]:
    grid = prior_map.grid
    arrays = {"base_cells": grid.cells, "base_frame": np.array([grid.resolution, *grid.origin])}
    if prior_map.cloud is not None:
        arrays["base_cloud"] = prior_map.cloud
    return arrays


def _prior_map_of(record: Record) -> PriorMap:
    resolution, x, y = record["base_frame"].tolist()
    return PriorMap(GridMap(record["base_cells"], resolution, (x, y)), record.get("base_cloud"))


def _edges_of(record: Record) -> Iterator[Edge]:
    rows = zip(
        record["edges"].tolist(), record["edge_poses"], record["edge_covariances"], strict=True
    )
    for (first, second, is_closure), pose, covariance in rows:
        yield Edge(
            first=first,
            second=second,
            pose=pose,
            covariance=covariance,
            is_closure=bool(is_closure),
        )


def _submap_arrays(submaps: Sequence[Submap]) -> dict[str, Array]:
    scans = [scan for submap in submaps for scan in submap.ray_scans]
    counts = [
        (len(submap.points), submap.anchor_point_count, len(submap.ray_scans), submap.planar)
        for submap in submaps
    ]
    return {
        "submaps": np.array(counts),
        "measures": np.array([(submap.spacing, submap.travel, submap.step) for submap in submaps]),
        "stamps": np.array([math.nan if each.stamp is None else each.stamp for each in submaps]),
        "anchors": np.array([submap.pose for submap in submaps]),
        "points": np.concatenate([submap.points for submap in submaps]),
        **scan_arrays(scans),
    }


def _submaps_of(record: Record) -> Iterator[Submap]:
    counts = record["submaps"]
    scans = scans_of(record)
    stamps = record.get("stamps", np.full(len(counts), math.nan))  # release 2 wrote none

    first_point = 0
    for index, (point_count, anchor_point_count, scan_count, planar) in enumerate(counts.tolist()):
        spacing, travel, step = record["measures"][index].tolist()
        stamp = float(stamps[index])
        points = record["points"][first_point : first_point + point_count]
        yield Submap(
            stamp=None if math.isnan(stamp) else stamp,
            pose=record["anchors"][index],
            cloud=Lazy.known(SubmapCloud(points, anchor_point_count)),
            spacing=spacing,
            ray_scans=tuple(itertools.islice(scans, scan_count)),
            travel=travel,
            step=step,
            planar=bool(planar),
        )
        first_point += point_count


def _unfinished_submap_of(record: Record) -> UnfinishedSubmap:
    arrays = {
        name.removeprefix(_UNFINISHED_PREFIX): array
        for name, array in record.items()
        if name.startswith(_UNFINISHED_PREFIX)
    }
    if not arrays:
        return None
    (submap,) = _submaps_of(arrays)
    return submap, arrays["place"]
