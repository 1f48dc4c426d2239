"""Accuracy on the recordings and the simulated places, with default settings."""

import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpu_registration.cloud.scan import Scan
from gpu_registration.evaluation import pose_errors
from gpu_registration.pipeline.pipeline import Pipeline
from gpu_registration.sensors.laser import decode_laser
from gpu_registration.settings import Settings
from gpu_registration.simulation import places
from gpu_registration.simulation.lidars import Lidar

from . import data
from .report import Row


def tracked(scans: Iterable[Scan], **settings: Any) -> Pipeline:
    pipeline = Pipeline(Settings(**settings))
    for scan in scans:
        pipeline.add(scan)
    pipeline.mapper.finish()
    return pipeline


def logs(_: Path) -> Iterator[Row]:
    variants = {
        "no loop closure": {"loop_closure": False, "wheel_odometry": False},
        "laser alone": {"wheel_odometry": False},
        "default": {},
    }
    for name in ("intel", "fr079"):
        seconds = []
        for variant, settings in variants.items():
            scans, started = data.scans(name, 1, **settings), time.perf_counter()
            mapper = tracked(scans, **settings).mapper
            seconds.append(time.perf_counter() - started)
            figures = data.accuracy(name, *mapper.trajectory()[:2])
            yield {
                "log": name,
                "settings": variant,
                "near": "{near_m:.4f} m, {near_deg:.3f}°".format(**figures),
                "all": "{all_m:.4f} m, {all_deg:.3f}°".format(**figures),
                "closures": mapper.closure_count,
                "time": f"{seconds[-1] / seconds[0]:.1f}",
            }


def kitti(_: Path) -> Iterator[Row]:
    for name, stride in (
        ("00-64beam", 1),
        ("00-16beam", 1),
        ("00-16beam", 5),
        ("0005-16beam", 1),
        ("0060-16beam", 1),
    ):
        stamps, poses, lost = tracked(data.scans(name, stride)).mapper.trajectory()
        figures = data.accuracy(name, stamps, poses, stride)
        drift = f"ends {100 * np.linalg.norm(poses[-1, :3, 3]):.1f} cm from its start"
        if figures["stretches"]:
            drift = "{percent:.2f} %, {deg_per_m:.3f}°/m".format(**figures)
        yield {"sequence": name, "stride": stride, "drift": drift, "lost": lost.sum()}


def simulated(_: Path) -> Iterator[Row]:
    worlds = {
        "300 m of corridors, 2D": (places.corridor_loop(), 0.1),
        "12 identical rooms, 2D": (places.identical_rooms(), 0.1),
        "tunnel loop, 3D": (places.tunnel(), 0.1),
        "hand-held at 2 Hz, 3D": (places.hand_held(), 0.5),
    }
    for name, (place, period) in worlds.items():
        lidar = Lidar(*place)
        times = lidar.times(period)
        scans = (
            decode_laser(lidar.laser_message(t)) if "2D" in name else lidar.cloud(t) for t in times
        )
        mapper = tracked(scans).mapper
        (_stamps, poses, lost), truth = mapper.trajectory(), lidar.route.at(times)
        metres = pose_errors(np.linalg.inv(truth[0]) @ truth, poses)[0]
        yield {
            "place": name,
            "closures": mapper.closure_count,
            "lost": lost.sum(),
            "error at the end": f"{metres[-1]:.3f} m",
            "worst": f"{metres.max():.3f} m",
        }
