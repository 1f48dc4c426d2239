"""A map's revisits as records. docs/maps.md lists the arrays, whose names are fixed."""

import operator
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ...geometry import Array
from ...mapping.graph.revisits import RevisitCloud, Revisits, RevisitScan
from ...mapping.graph.submap import Submap, SubmapCloud
from ...mapping.grid.prior_map import PriorMap
from .checked_record import ANY, MAX_TRAVEL, CheckedRecord
from .records import pack_record
from .scan_arrays import scan_arrays, scans_of

_SCANS_PER_RECORD = 1024
_PRIOR_MAP = -1  # in place of a node's number
_MAX_ABSENCE = 1e6  # nats; evidence stops growing at a few


def is_continued_by(known: Revisits, revisits: Revisits) -> bool:
    """Whether the two differ only by scans and clouds that were added at the end."""

    def starts_with(items: Sequence[object], start: Sequence[object]) -> bool:
        return len(items) >= len(start) and all(map(operator.is_, items, start))

    return (
        starts_with(revisits.scans, known.scans)
        and starts_with(revisits.clouds, known.clouds)
        and revisits.node_absence is known.node_absence
        and revisits.prior_absence is known.prior_absence
    )


def revisit_records(revisits: Revisits, known: Revisits) -> Iterator[bytes]:
    """Of what is not `known` yet."""
    for first in range(len(known.scans), len(revisits.scans), _SCANS_PER_RECORD):
        yield pack_record(_scan_arrays(revisits.scans[first : first + _SCANS_PER_RECORD]))
    for cloud in revisits.clouds[len(known.clouds) :]:
        yield pack_record(_cloud_arrays(cloud))
    if revisits.node_absence is not known.node_absence:
        for node, absence in revisits.node_absence.items():
            yield pack_record(_absence_arrays(node, absence))
    if revisits.prior_absence is not None and revisits.prior_absence is not known.prior_absence:
        yield pack_record(_absence_arrays(_PRIOR_MAP, revisits.prior_absence))


def is_of_revisits(record: CheckedRecord) -> bool:
    return "revisit_nodes" in record or "cloud_node" in record or "absent_node" in record


def revisits_of(
    records: Iterable[CheckedRecord], submaps: Sequence[Submap], prior_map: PriorMap | None
) -> Revisits:
    last_node = len(submaps) - 1
    point_counts = {node: len(submap.points) for node, submap in enumerate(submaps)}
    if prior_map is not None and prior_map.cloud is not None:
        point_counts[_PRIOR_MAP] = len(prior_map.cloud)

    scans: list[RevisitScan] = []
    clouds = []
    absence = {}
    for record in records:
        if "revisit_nodes" in record:
            scans += _scans_of(record, last_node)
        elif "cloud_node" in record:
            clouds.append(_cloud_of(record, last_node))
        else:
            node = int(record.integers("absent_node", (), low=_PRIOR_MAP))
            record.require(node in point_counts, "absent_node", "be a node, or a base with a cloud")
            absence[node] = _absence_of(record, point_counts[node])
    prior_absence = absence.pop(_PRIOR_MAP, None)
    return Revisits(tuple(scans), tuple(clouds), absence, prior_absence)


def _scan_arrays(revisits: Sequence[RevisitScan]) -> dict[str, Array]:
    return {
        "revisit_nodes": np.array([each.node for each in revisits], int),
        "revisit_odoms": np.array([each.T_node_odom for each in revisits]),
        "revisit_travels": np.array([each.travel for each in revisits]),
        **scan_arrays([each.scan for each in revisits]),
    }


def _scans_of(record: CheckedRecord, last_node: int) -> Iterator[RevisitScan]:
    nodes = record.integers("revisit_nodes", (ANY,), high=last_node)
    rows = zip(
        nodes.tolist(),
        record.poses("revisit_odoms", nodes.shape),
        record.numbers("revisit_travels", nodes.shape, MAX_TRAVEL).tolist(),
        scans_of(record, len(nodes)),
        strict=True,
    )
    return map(RevisitScan._make, rows)


def _cloud_arrays(revisit: RevisitCloud) -> dict[str, Array]:
    arrays = {
        "cloud_node": np.array(revisit.node),
        "cloud_anchor": revisit.T_node_anchor,
        "cloud_measures": np.array([revisit.spacing, revisit.travel]),
        "cloud_points": revisit.cloud.points,
        "cloud_seen": np.array(revisit.cloud.anchor_point_count),
    }
    if revisit.absence is not None:
        arrays["cloud_absence"] = revisit.absence
    return arrays


def _cloud_of(record: CheckedRecord, last_node: int) -> RevisitCloud:
    measures = record.numbers("cloud_measures", (2,), MAX_TRAVEL)
    record.lengths("cloud_measures", measures[0])
    spacing, travel = measures.tolist()
    points = record.points("cloud_points")
    absence = None
    if "cloud_absence" in record:
        absence = record.numbers("cloud_absence", (len(points),), _MAX_ABSENCE)
    return RevisitCloud(
        node=int(record.integers("cloud_node", (), high=last_node)),
        T_node_anchor=record.poses("cloud_anchor"),
        travel=travel,
        cloud=SubmapCloud(points, int(record.integers("cloud_seen", (), high=len(points)))),
        spacing=spacing,
        absence=absence,
    )


def _absence_arrays(node: int, absence: Array) -> dict[str, Array]:
    """Most points have none, so only the others are listed."""
    points = np.flatnonzero(absence).astype(np.int32)
    return {
        "absent_node": np.array(node),
        "absent_of": np.array(len(absence)),
        "absent_points": points,
        "absence": absence[points],
    }


def _absence_of(record: CheckedRecord, point_count: int) -> Array:
    record.integers("absent_of", (), low=point_count, high=point_count)
    points = record.integers("absent_points", (ANY,), high=point_count - 1)
    absence = np.zeros(point_count, np.float32)
    absence[points] = record.numbers("absence", points.shape, _MAX_ABSENCE)
    return absence
