"""Hard conditions on real recordings: how often a step is wrong, and whether that is said."""

import dataclasses
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpu_registration import Odometry
from gpu_registration.cloud.scales import Scales, typical_range_of
from gpu_registration.cloud.scan import Scan, as_xyz, sample
from gpu_registration.evaluation import drift, pose_errors
from gpu_registration.geometry import Array

from . import data
from .contenders import TRACKERS, tracker
from .peers import alone
from .report import Row

_MOTORWAY = "kitti/01-16beam"
_VIEWS: dict[str, Callable[[Array], Array]] = {
    "half the rings": lambda rows: rows[:, 3] % 2 == 0,
    "front 180°": lambda rows: rows[:, 0] > 0,
    "front 70°": lambda rows: np.abs(rows[:, 1]) < np.tan(np.radians(35)) * rows[:, 0],
    "within 30 m": lambda rows: np.linalg.norm(rows[:, :3], axis=1) < 30,
}
_TRIALS = [
    *((_MOTORWAY, view) for view in ("", *_VIEWS, "backwards")),
    *((f"places/{name}", "") for name in ("nclt-loops", "avia-hku1", "avia-hku2")),
    *((f"laser/{name}-corrected.log.gz", "") for name in ("intel", "freiburg-campus")),
]


def trials(_: Path) -> Iterator[Row]:
    for name, view in _TRIALS:
        scans, truth = trial_of(name, view)
        peers = {} if "laser" in name else {who: alone(_peer, name, view, who) for who in TRACKERS}
        best = min(peers, key=peers.__getitem__, default=None)
        yield {
            "trial": ", ".join(filter(None, (Path(name).name.removesuffix(".log.gz"), view))),
            **judged(scans, truth),
            "best peer": f"{peers[best]:.2f} % ({best})" if best else "",
        }


def voxels(_: Path) -> Iterator[Row]:
    """Drift, and in brackets the silent steps."""
    for name in (_MOTORWAY, "kitti/00-16beam", "places/avia-hku1", "laser/intel-corrected.log.gz"):
        scans, truth = trial_of(name, "")
        planar, reach = scans[0].points.shape[1] == 2, typical_range_of(sample(scans[0].points))
        derived = Scales.derive(planar, reach, 0).voxel / Scales.derive(planar, reach, 1).voxel
        row: Row = {"trial": Path(name).name.removesuffix(".log.gz")}
        for title, times in {"halved": 0.5, "derived": 0, "doubled": 2}.items():
            figures = judged(scans, truth, voxel_size=times * derived)
            row[f"`voxel_size` {title}"] = "{drift} ({silent})".format(**figures)
        yield row


def gaps(_: Path) -> Iterator[Row]:
    """The laser falls silent at ten places of each log, while the robot drives on."""
    for seconds in (5, 40):
        verdicts = [each for name in ("intel", "fr079") for each in _gaps(name, seconds)]
        kinds = "right", "said to be lost", "silently wrong"
        yield {"gap": f"{seconds} s"} | {kind: verdicts.count(k) for k, kind in enumerate(kinds)}


def judged(scans: list[Scan], truth: Array, **settings: Any) -> Row:
    odometry = Odometry(loop_closure=False, **settings)
    estimates = [odometry.add_scan(scan.points, scan.stamp, scan.point_times) for scan in scans]
    poses = np.array([each.pose for each in estimates])
    flagged = np.array([each.lost or each.degenerate for each in estimates[1:]])
    metres, degrees = pose_errors(*(np.linalg.solve(p[:-1], p[1:]) for p in (truth, poses)))
    wrong = (metres > 0.5) | (degrees > 10)
    return {
        "drift": f"{drift(poses, truth, 10.0)['percent']:.2f} %",
        "wrong": wrong.sum(),
        "silent": np.sum(wrong & ~flagged),
        "false alarms": f"{np.mean(flagged & ~wrong):.1%}",
    }


def trial_of(name: str, view: str) -> tuple[list[Scan], Array]:
    if name.startswith("laser"):
        return data.corrected_log(name)
    rows, stamps, truth = data.sequence(name)
    if view == "backwards":
        rows, stamps, truth = rows[::-1], -stamps[::-1], truth[::-1]
    rows = [each[_VIEWS[view](each)] for each in rows] if view in _VIEWS else rows
    return [Scan(as_xyz(each[:, :3]), t) for each, t in zip(rows, stamps, strict=True)], truth


def _peer(name: str, view: str, who: str) -> float:
    (scans, truth), track = trial_of(name, view), tracker(who, planar=False)
    poses = [track(dataclasses.replace(each, points=each.points.astype(float))) for each in scans]
    return drift(np.array(poses), truth, 10.0)["percent"]


def _gaps(name: str, seconds: float) -> Iterator[int]:
    scans, truth = data.scans(name), data.poses_in_map(name)
    period, known = (scans[-1].stamp - scans[0].stamp) / len(scans), np.array(list(truth))
    silent = round(seconds / period)
    for last in known[np.searchsorted(known, np.linspace(300, known[-1] - silent - 300, 10))]:
        end, odometry = known[np.searchsorted(known, last + silent + 100)], Odometry()
        before, after = (
            [odometry.add_scan(scans[k].points, k * period) for k in heard]
            for heard in (range(last - 300, last + 1), range(last + silent, end + 1))
        )
        moved = np.linalg.solve(before[-1].map_pose, after[-1].map_pose)
        is_wrong = pose_errors(np.linalg.solve(truth[last], truth[end]), moved)[0] > 1
        yield int(is_wrong) * (1 if any(each.lost for each in after) else 2)
