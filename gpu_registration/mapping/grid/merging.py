"""Merging 3D clouds into one, without what later scans have seen through (kernels/absence.h)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...cloud.downsampling import first_in_each_voxel
from ...cloud.motion import move
from ...compute.device import Buffer, Device
from ...geometry import Array, Pose, inverse, translation
from ..graph.content import PosedCloud
from ..tuning import ABSENCE

_BATCH_SHARE = 0.5  # of the points so far, since each batch ends with a pass over all of those
_FURTHER_THAN_ANY = 0x7F  # filled with this byte, a range image has no return
_MARKS_PER_WORD = 16


class Points(NamedTuple):
    positions: Array
    """From the centre of their `CloudMerger`."""
    absence: Array
    """Nats of evidence that each has gone."""
    numbers: Array
    """The place of each among all the points: the prior map's, and then those of each cloud."""

    def taken(self, indices: Array) -> "Points":
        return Points(*(column.take(indices, axis=0) for column in self))

    @staticmethod
    def joined(parts: Sequence["Points"]) -> "Points":
        return Points(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


class CloudMerger:
    """Goes through the clouds in their order. Each anchor's beams judge all points before it."""

    def __init__(
        self,
        device: Device,
        clouds: Sequence[PosedCloud],
        prior: Array | None,
        prior_absence: Array | None,
    ) -> None:
        self._device = device
        self._clouds = clouds
        self._prior = np.zeros((0, 3), np.float32) if prior is None else prior
        self._prior_absence = prior_absence
        self.voxel = min(each.spacing for each in clouds)
        # Centring lets float32 serve. The half metre keeps points off zero, which means no return.
        start = self._prior[0] if len(self._prior) else clouds[0].T_map_anchor[:3, 3]
        self.centre: Array = start.round().astype(float) + 0.5
        counts = [len(self._prior), *(len(each.cloud.points) for each in clouds)]
        self.first_numbers: Array = np.cumsum(counts)
        """That of each cloud's first point, and last the count of all points."""

    def merged(self) -> tuple[Points, Points]:
        """The points that are there, in their order, and those that these clouds showed gone.

        The former are all of the prior map's that remain, and one in each further voxel.
        """
        present = self._prior_points()
        gone = []
        batch = range(0)
        while batch := self._batch_from(batch.stop, len(present.numbers)):
            arrived = [self._points_of(index) for index in batch]
            points = self._judged(Points.joined([present, *arrived]), batch)
            is_gone = points.absence >= ABSENCE.gone
            if is_gone.any():
                gone.append(points.taken(np.flatnonzero(is_gone)))
                points = points.taken(np.flatnonzero(~is_gone))
            present = self._downsampled(points)
        return present, Points.joined([present.taken(np.zeros(0, int)), *gone])

    def in_map(self, points: Points) -> Array:
        """Their positions in the map frame. Those of the prior map are exactly as they were."""
        prior_count = points.numbers.searchsorted(len(self._prior))
        further = (points.positions[prior_count:] + self.centre).astype(
            float if len(self._prior) else np.float32
        )
        return np.concatenate([self._prior[points.numbers[:prior_count]], further])

    def positions_of(self, cloud: PosedCloud) -> Array:
        device = self._device
        return device.download(
            move(device, device.upload(cloud.cloud.points), self._centred(cloud))
        )

    def voxels_of(self, positions: Array) -> Array:
        """A number for each, which names its voxel."""
        device = self._device
        keys = device.empty(len(positions), np.int64)
        uploaded = device.upload(positions)
        device.map("voxel_keys", len(positions), uploaded, 1 / self.voxel, 0.0, np.inf, keys)
        return device.download(keys)

    def _centred(self, cloud: PosedCloud) -> Pose:
        return translation(-self.centre) @ cloud.T_map_anchor

    def _prior_points(self) -> Points:
        positions = (self._prior - self.centre).astype(np.float32)
        return _remaining(positions, self._prior_absence, first_number=0)

    def _points_of(self, index: int) -> Points:
        cloud = self._clouds[index]
        return _remaining(self.positions_of(cloud), cloud.absence, int(self.first_numbers[index]))

    def _batch_from(self, first: int, point_count: int) -> range:
        """The indices of the next clouds. Downsampling after each batch bounds the memory."""
        size = _BATCH_SHARE * point_count + 1
        end = int(self.first_numbers.searchsorted(self.first_numbers[first] + size))
        return range(first, min(end, len(self._clouds)))

    def _judged(self, points: Points, batch: range) -> Points:
        """With the evidence from the anchors of these clouds. Condensed ones have given theirs."""
        device = self._device
        judges = [index for index in batch if self._clouds[index].absence is None]
        if not judges:
            return points
        near = self._near(points.positions, [self._clouds[index] for index in judges])
        numbers = points.numbers[near]
        positions = device.upload(points.positions.take(near, axis=0))
        absence = device.upload(points.absence[near])
        for index in judges:
            earlier_count = int(numbers.searchsorted(self.first_numbers[index]))
            self._weigh(self._clouds[index], positions[:earlier_count], absence[:earlier_count])
        all_absence = points.absence.copy()
        all_absence[near] = device.download(absence)
        return points._replace(absence=all_absence)

    def _near(self, positions: Array, clouds: Sequence[PosedCloud]) -> Array:
        """The indices of the positions in a rectangle round all that these clouds can judge."""
        anchors = np.array([each.T_map_anchor[:3, 3] for each in clouds]) - self.centre
        max_range = ABSENCE.max_range * max(each.spacing for each in clouds)
        left, bottom, _ = (anchors.min(axis=0) - max_range).tolist()
        right, top, _ = (anchors.max(axis=0) + max_range).tolist()
        x, y = positions[:, 0], positions[:, 1]
        return np.flatnonzero((x > left) & (x < right) & (y > bottom) & (y < top))

    def _weigh(self, judge: PosedCloud, positions: Buffer, absence: Buffer) -> None:
        device = self._device
        columns, rows = ABSENCE.columns, ABSENCE.columns // 2
        returns = device.upload(judge.cloud.points[: judge.cloud.anchor_point_count])
        nearest = device.empty(rows * columns, np.int32)
        device.fill(nearest, _FURTHER_THAN_ANY)
        marks = device.zeros(rows * columns // _MARKS_PER_WORD, np.int32)
        device.map("mark_nearest_returns", len(returns), returns, columns, rows, nearest, marks)
        device.map(
            "weigh_absence",
            len(positions),
            positions,
            inverse(self._centred(judge)),
            nearest,
            marks,
            columns,
            rows,
            ABSENCE.max_ring_gap,
            judge.spacing,
            ABSENCE.max_range * judge.spacing,
            max(ABSENCE.min_width, ABSENCE.min_width_in_spacings * judge.spacing),
            ABSENCE.min_height * judge.spacing,
            ABSENCE.max_evidence,
            ABSENCE.gone,
            absence,
        )

    def _downsampled(self, points: Points) -> Points:
        device = self._device
        is_kept = points.numbers < len(self._prior)
        firsts = first_in_each_voxel(device, device.upload(points.positions), self.voxel)
        is_kept[device.download(firsts)] = True
        return points.taken(np.flatnonzero(is_kept))


def _remaining(positions: Array, absence: Array | None, first_number: int) -> Points:
    """Those that are not known to have gone."""
    numbers = np.arange(first_number, first_number + len(positions))
    if absence is None:
        return Points(positions, np.zeros(len(positions), np.float32), numbers)
    points = Points(positions, absence.astype(np.float32), numbers)
    return points.taken(np.flatnonzero(points.absence < ABSENCE.gone))
