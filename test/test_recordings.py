"""The accuracy that docs/benchmarks.md states, on real recordings."""

import dataclasses
import json
import struct

import numpy as np
import pytest
from helpers import assert_near, follow, moved, pose, poses_of, read_tum
from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores, get_typestore

from gpu_registration import read_scans, register
from gpu_registration.files.clouds.reading import read_cloud
from gpu_registration.geometry import from_quaternion
from gpu_registration.pipeline.pipeline import Pipeline
from gpu_registration.sensors.messages import CLOUD
from gpu_registration.sensors.point_cloud import decode_cloud
from gpu_registration.settings import Settings


def scored(command, recording, reference, out, stride=1):
    command("run", recording, "--out", out, "--set", f"stride={stride}")
    return json.loads(
        command("evaluate", out / "trajectory.tum", reference, "--json", "--stride", stride)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, bounds",
    [("intel", (0.013, 0.21, 0.0229, 0.453)), ("fr079", (0.034, 0.5, 0.0452, 0.538))],
)
def test_laser_logs(command, data, tmp_path, name, bounds):
    figures = scored(
        command, data / f"laser/{name}.clf.bz2", data / f"laser/{name}.relations", tmp_path
    )
    assert figures["relations_missing"] == 0
    assert np.all(
        np.less([figures[key] for key in ("near_m", "near_deg", "all_m", "all_deg")], bounds)
    )


@pytest.mark.parametrize(
    "name, stride, percent, turn",
    [
        ("00-64beam", 1, 1.0, 0.02),
        ("00-16beam", 1, 1.35, 0.022),
        ("00-16beam", 5, 2, 0.03),
        ("0005-16beam", 1, 6, 0.028),
    ],
)
def test_kitti(command, data, tmp_path, name, stride, percent, turn):
    folder = data / "kitti" / name
    figures = scored(command, folder, folder / "poses_lidar.txt", tmp_path, stride)
    assert figures["percent"] <= percent and figures["deg_per_m"] <= turn


@pytest.mark.parametrize(
    "name, metres", [("kitti/0060-16beam", 0.02), ("bags/standing-among-people.bag", 0.03)]
)
def test_a_standing_sensor_stands(data, name, metres):
    assert_near(poses_of(follow(read_scans(data / name))), np.eye(4), metres, 0.5)


def test_gazebos_true_poses(command, data, tmp_path):
    bag = data / "bags/gazebo-true-poses.bag"
    with AnyReader([bag]) as reader:
        wanted = [each for each in reader.connections if "truth" in each.topic]
        rows = [
            (time * 1e-9, reader.deserialize(raw, each.msgtype))
            for each, time, raw in reader.messages(wanted)
        ]
    command("run", bag, "--out", tmp_path, "--set", "base_frame=base_link")
    stamps, poses = read_tum(tmp_path / "trajectory.tum")
    nearest = [
        rows[k][1] for k in np.abs(stamps[:, None] - [row[0] for row in rows]).argmin(axis=1)
    ]
    truth = from_quaternion(
        [[getattr(each.position, axis) for axis in "xyz"] for each in nearest],
        [[getattr(each.orientation, axis) for axis in "xyzw"] for each in nearest],
    )
    assert np.linalg.norm((np.linalg.inv(truth[0]) @ truth - poses)[:, :2, 3], axis=1).max() < 0.05


@pytest.mark.parametrize(
    "name, topic, count",
    [
        ("neato-ros2", "/scan", 243),
        ("urg-with-wheels.bag", "", 962),
        ("three-lasers.bag", "/rear_scan", 435),
        ("os1-64-ros1-profile.mcap", "/os1_cloud_node/points", 2),
    ],
)
def test_every_bag_runs(command, data, tmp_path, name, topic, count):
    command("run", data / "bags" / name, "--topic", topic, "--out", tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["scans"] == count and summary["lost"] <= 2


def test_packets_without_metadata_say_so(command, data, tmp_path):
    words = (
        "run",
        data / "bags/os1-64-ros1-profile.mcap",
        "--topic",
        "/os1_node/lidar_packets",
        "--out",
        tmp_path,
    )
    assert "set ouster_metadata" in command(*words, fails=True)
    command(
        *words,
        "--set",
        f"ouster_metadata={data}/ouster/metadata/1_12_os1-991937000062-64_legacy.json",
    )


@pytest.mark.parametrize("method", ["icp-plane", "gicp"])
def test_the_lidar_pair(data, method):
    clouds = (read_cloud(data / f"pairs/lidar/{name}.ply").points for name in ("source", "target"))
    assert_near(
        register(*clouds, method).transform,
        np.loadtxt(data / "pairs/lidar/T_target_source.txt"),
        0.03,
        0.4,
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bun045.ply", "bun315.ply"])
def test_the_bunny_with_no_guess(data, name):
    folder = data / "pairs/bunny"
    words = next(
        line.split() for line in (folder / "bun.conf").read_text().splitlines() if name in line
    )
    truth = from_quaternion(np.array(words[2:5], float), np.array(words[5:], float) * (1, 1, 1, -1))
    result = register(
        read_cloud(folder / name).points,
        read_cloud(folder / "bun000.ply").points,
        "region-features",
    )
    assert result.converged
    assert_near(result.transform, truth, 0.001, 0.5)


@pytest.mark.parametrize("beams", [16, 64])
def test_distant_kitti_frames_under_any_yaw(data, beams):
    folder, turn = data / f"kitti/00-{beams}beam", pose(degrees=(0, 0, 137))
    target, source = (read_cloud(folder / f"velodyne/{k:06}.bin").points for k in (3, 15))
    first, second = (
        np.vstack([row.reshape(3, 4), (0, 0, 0, 1)])
        for row in np.loadtxt(folder / "poses_lidar.txt")[[3, 15]]
    )
    result = register(moved(turn, source), target, "region-features")
    assert result.converged
    assert_near(result.transform @ turn, np.linalg.inv(first) @ second, 0.5, 2)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["icp", "icp-plane"])
@pytest.mark.parametrize(
    "name, unit", [("pairs/bunny/bun000.ply", 1), ("ouster/os1-16/points_mm.csv", 1e-3)]
)
def test_the_thesis_cases_under_known_motions(data, method, name, unit):
    points, random = unit * read_cloud(data / name).points, np.random.default_rng(1)
    points = points[points.any(axis=1)][:: len(points) // 8000]
    for metres in (1, 0.3, 0.03) * 2:
        truth = pose(random.uniform(-metres, metres, 3), random.uniform(-10, 10, 3))
        assert_near(register(points, moved(truth, points), method).transform, truth, 1e-4, 0.01)


def test_real_clouds_with_awkward_times_and_layouts(data):
    (timed,) = read_scans(data / "clouds/absolute-times.pcd")
    assert timed.stamp > 1e9 and np.ptp(timed.point_times) == pytest.approx(0.1, abs=0.01)
    raw = (data / "clouds/unaligned-pointcloud2.cdr").read_bytes()
    message = get_typestore(Stores.ROS2_HUMBLE).deserialize_cdr(raw, CLOUD)
    expected = np.array([each[:3] for each in struct.iter_unpack("<3f14x", message.data)])
    real = np.isfinite(expected).all(axis=1) & expected.any(axis=1)
    assert np.array_equal(decode_cloud(message).points, expected[real])


def test_driving_back_down_a_real_street_closes_loops(data):
    scans, pipeline = list(read_scans(data / "kitti/0005-16beam")), Pipeline(Settings())
    for index, scan in enumerate(scans + scans[-2::-1]):
        pipeline.add(dataclasses.replace(scan, stamp=index / 10))
    pipeline.mapper.finish()
    assert pipeline.mapper.closure_count > 0
    assert_near(pipeline.mapper.trajectory().poses[-1], np.eye(4), 0.05, 0.2)


def test_no_scan_slides_backwards_along_a_corridor_unflagged(data):
    scans = list(read_scans(data / "bags/urg-with-wheels.bag"))
    assert all(each.degenerate or each.twist[0] > -0.05 for each in follow(scans)[835:900])


def is_found_reversed(scans):
    pipeline = Pipeline(Settings(loop_closure=False))
    for scan in scans:
        pipeline.add(scan)
    return pipeline.findings()["point_times_reversed"]


@pytest.mark.parametrize("name", ["neato-ros2", "urg-corridor.bag"])
def test_noise_does_not_turn_the_order_of_a_real_lasers_points(data, name):
    scans = list(read_scans(data / "bags" / name))
    assert not any(is_found_reversed(scans[start:]) for start in range(0, 100, 20))


def test_a_real_laser_whose_times_run_backwards_is_found_out(data):
    scans = list(read_scans(data / "bags/urg-corridor.bag"))
    period = max(scan.point_times.max() for scan in scans)
    assert is_found_reversed(
        dataclasses.replace(scan, point_times=period - scan.point_times) for scan in scans
    )
