"""A map's submaps and graph as records. Each record holds what has changed since the one before."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, one_line
from ...geometry import Array, Pose
from ...mapping.graph.atlas import Submap, View
from ...mapping.graph.pose_graph import Edge
from ...mapping.grid.occupancy import GridMap
from ...mapping.stored import Base, StoredMap
from ..text import read_text
from .records import Record, packed, records

MANIFEST, RECORDS = "atlas.json", "atlas.bin"
VERSION = 2  # version 1 had only the grid and the cloud
_FORMAT = "gpu_registration map"
_BATCH = 64  # submaps in one record
Pending = tuple[Submap, Pose] | None


def manifest(size: int | None, cloud: bool = False) -> str:
    """`size` is that of the records, once they are finished."""
    return (
        json.dumps({"format": _FORMAT, "version": VERSION, "bytes": size, "cloud": cloud}, indent=2)
        + "\n"
    )


class Changes:
    """Remembers what has been written."""

    def __init__(self) -> None:
        self._poses = np.zeros((0, 4, 4))
        self._edges: set[Edge] = set()

    def records(
        self, now: StoredMap, pending: Pending = None, slack: float = 0.0
    ) -> Iterator[bytes]:
        """Nodes that have moved by no more than `slack` metres are left as they were written."""
        known = len(self._poses)
        if now.base is not None and not known:
            (cells, resolution, origin), cloud = now.base
            extra = {} if cloud is None else {"base_cloud": cloud}
            yield packed(base_cells=cells, base_frame=[resolution, *origin], **extra)
        for first in range(known, len(now.submaps), _BATCH):
            yield packed(**_packed_submaps(now.submaps[first : first + _BATCH]))
        gaps = np.abs(now.poses[:known] - self._poses) @ (10, 10, 10, 1)  # at a lever of 10 m
        nodes = np.flatnonzero(
            np.append(gaps.max(axis=1, initial=0) > slack, np.ones(len(now.poses) - known))
        )
        new = [e for e in now.edges if e not in self._edges]
        gone = self._edges.difference(now.edges)
        last = {} if pending is None else _packed_submaps([pending[0]]) | {"place": pending[1]}
        yield packed(
            nodes=nodes,
            node_poses=now.poses[nodes],
            settled=np.array([] if known else sorted(now.settled), int),
            resolution=now.resolution,
            edges=np.array([(e.first, e.second, e.doubtful) for e in new], int).reshape(-1, 3),
            edge_poses=np.array([edge.pose for edge in new]),
            edge_covariances=np.array([edge.covariance for edge in new]),
            dropped_edges=np.array([(edge.first, edge.second) for edge in gone], int),
            **{f"pending_{name}": value for name, value in last.items()},
        )
        self._poses = np.concatenate([self._poses, now.poses[known:]])
        self._poses[nodes], self._edges = now.poses[nodes], set(now.edges)


def read_manifest(path: Path) -> dict[str, Any]:
    try:
        values = json.loads(read_text(path))
        version, is_ours = values["version"], values["format"] == _FORMAT
        is_ours &= type(version) is int and (
            version > VERSION or isinstance(values["bytes"], int | None)
        )
    except (ValueError, TypeError, KeyError, RecursionError):
        is_ours = False
    if not is_ours:
        raise InputError(f"{path} is damaged: it does not describe a map")
    if version > VERSION:
        raise InputError(
            f"{path} is of map format {version}, and this release reads up to {VERSION}: "
            "upgrade gpu_registration"
        )
    return dict(values)


def read_atlas(path: Path, size: int | None) -> tuple[StoredMap, Pending]:
    try:
        if size not in (None, path.stat().st_size):
            raise InputError(f"{path} is damaged: it has {path.stat().st_size} of {size} bytes")
        return _replayed(records(path, size is not None))
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except (KeyError, ValueError, IndexError, TypeError) as error:
        raise InputError(f"{path} is damaged: {one_line(error)}") from error


def _replayed(history: Iterator[Record]) -> tuple[StoredMap, Pending]:
    base, pending, resolution = None, None, 0.0
    submaps = list[Submap]()
    poses = dict[int, Pose]()
    edges = dict[Any, Edge]()
    settled = set[int]()
    for record in history:
        if "base_cells" in record:
            size, x, y = record["base_frame"].tolist()
            base = Base(GridMap(record["base_cells"], size, (x, y)), record.get("base_cloud"))
        elif "submaps" in record:
            submaps += _unpacked_submaps(record, "")
        else:
            poses.update(zip(record["nodes"].tolist(), record["node_poses"], strict=True))
            for first, second in record["dropped_edges"].tolist():
                del edges[first, second]
            parts = record["edges"].tolist(), record["edge_poses"], record["edge_covariances"]
            for (first, second, doubtful), pose, covariance in zip(*parts, strict=True):
                edges[first, second] = Edge(first, second, pose, covariance, bool(doubtful))
            settled.update(record["settled"].tolist())
            resolution, place = float(record["resolution"]), record.get("pending_place")
            pending = None if place is None else (_unpacked_submaps(record, "pending_")[0], place)
    placed = np.array([poses[node] for node in range(len(poses))]).reshape(-1, 4, 4)
    parts_kept = tuple(submaps[: len(placed)]), placed, tuple(edges.values())
    return StoredMap(base, *parts_kept, frozenset(settled), resolution), pending


def _packed_submaps(submaps: Sequence[Submap]) -> dict[str, Array]:
    views = [view for submap in submaps for view in submap.views]
    none = np.zeros((0, 3), np.float32)
    return {
        "submaps": np.array([(len(s.points), s.seen, len(s.views), s.planar) for s in submaps]),
        "measures": np.array([(s.spacing, s.travel, s.extent) for s in submaps]),
        "anchors": np.array([submap.pose for submap in submaps]),
        "points": np.concatenate([submap.points for submap in submaps]),
        "views": np.array([len(view.rays) for view in views], int),
        "view_poses": np.array([view.pose for view in views]),
        "rays": np.concatenate([none, *(view.rays for view in views)]),
    }


def _unpacked_submaps(record: Record, prefix: str) -> list[Submap]:
    names = "submaps", "measures", "anchors", "points", "views", "view_poses", "rays"
    counts, measures, anchors, points, lengths, poses, rays = (record[prefix + n] for n in names)
    views = map(View, np.split(rays, np.cumsum(lengths)), poses)
    parts = counts.tolist(), measures.tolist(), anchors, np.split(points, counts[:-1, 0].cumsum())
    return [
        Submap(
            anchor,
            own,
            seen,
            spacing,
            [next(views) for _ in range(count)],
            travel,
            extent,
            bool(planar),
        )
        for (_, seen, count, planar), (spacing, travel, extent), anchor, own in zip(
            *parts, strict=True
        )
    ]
