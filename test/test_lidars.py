"""Several lidars at once, and the messages of Livox and Velodyne."""

import json

import numpy as np
import pytest
from bag_writers import STORE, cdr, write_db3
from helpers import (
    assert_near,
    follow,
    pose,
    poses_of,
    position_errors,
    read_tum,
    relative,
    summary_of,
)
from rosbags.typesys import get_types_from_msg

from gpu_registration import Odometry, read_scans
from gpu_registration.files.recordings.opening import open_recording
from gpu_registration.sensors import messages, wire
from gpu_registration.sensors.laser import decode_laser
from gpu_registration.sensors.livox_units import LivoxImus, LivoxLidars
from gpu_registration.sensors.messages import CLOUD, LASER, LIVOX, TRANSFORMS
from gpu_registration.sensors.point_cloud import decode_livox
from gpu_registration.settings import Settings
from gpu_registration.simulation import places
from gpu_registration.simulation.imu import Imu
from gpu_registration.simulation.lidars import Lidar

MOUNTS = {"front": pose((0.3, 0, 0)), "rear": pose((-0.3, 0.1, 0), (0, 0, 180))}


def two_lasers(topics=("/front", "/rear"), mounted=MOUNTS):
    """At 10 and 7 Hz, and the front one is silent from 3 to 6 s."""
    rows = [
        ("/tf_static", TRANSFORMS, 0, messages.transform_message(0, "base", name, MOUNTS[name]))
        for name in mounted
    ]
    for (name, mount), topic, rate in zip(MOUNTS.items(), topics, (10, 7), strict=True):
        lidar = Lidar(*places.building(), mount=mount)
        for time in np.arange(1 + 0.03 * (name == "rear"), 12, 1 / rate):
            body = lidar.laser_message(time)
            body.header.frame_id = name
            rows += (
                []
                if name == "front" and 3 < time < 6
                else [(topic, LASER, round(time * 1e9), body)]
            )
    return sorted(rows, key=lambda row: row[2])


@pytest.mark.parametrize("topics", [("/front", "/rear"), ("/scan", "/scan")])
def test_two_lasers_make_one_path_though_one_falls_silent(command, tmp_path, topics, caplog):
    write_db3(tmp_path / "two.db3", two_lasers(topics))
    flags = [word for topic in topics for word in ("--topic", topic)]
    command("run", tmp_path / "two.db3", "--out", tmp_path, *flags, "--set", "base_frame=base")
    stamps, poses = read_tum(tmp_path / "trajectory.tum")
    assert len(stamps) > 150 and np.diff(stamps).max() < 0.15
    assert_near(poses[2:], relative(places.building()[1].at(stamps))[2:], 0.05, 0.6)
    assert f"the lidar {topics[0]} (front) has stopped" in caplog.text
    assert "(rear)" not in caplog.text


def test_a_missing_mount_is_named_and_the_first_lidar_goes_on(command, tmp_path, caplog):
    write_db3(tmp_path / "two.db3", two_lasers(mounted=["front"]))
    command("run", tmp_path / "two.db3", "--out", tmp_path, "--topic", "/front,/rear")
    assert "no transform links front to rear" in caplog.text
    assert 78 <= json.loads((tmp_path / "summary.json").read_text())["scans"] <= 82


def test_of_several_topics_the_usual_one_is_taken_and_the_others_named(data, caplog):
    assert next(read_scans(data / "bags/neato-ros2")).source == "/scan"
    assert "/stable_scan" in caplog.text


def halves(names, *, planar, start, wrong_mount=None, covered=lambda name, time: False):
    """Lidars that each see 180 degrees from a swinging base, and take their scans in turn."""
    world, route = places.building(height=1.0, sway=0.1 * (not planar), swing=1.0)
    lidars = {name: Lidar(world, route, mount=MOUNTS[name]) for name in names}
    turns = sorted(
        (start + k / 10 + 0.05 * (name == "rear"), name) for name in names for k in range(100)
    )
    odometry, estimates = Odometry(), []
    for time, name in turns:
        lidar = lidars[name]
        scan = decode_laser(lidar.laser_message(time)) if planar else lidar.cloud(time, 256)
        kept = (scan.points[:, 0] > 0) & (not covered(name, time))
        mount = (
            lidar.mount @ wrong_mount if name == "rear" and wrong_mount is not None else lidar.mount
        )
        estimates.append(
            odometry.add_scan(
                scan.points[kept], time, scan.point_times[kept], mount=mount, frame=name
            )
        )
    return odometry, estimates, route, np.array([time for time, _ in turns])


@pytest.mark.slow
@pytest.mark.parametrize(
    "planar, start", [(False, 0), (False, 2), (False, 6), (True, 5), (True, 6)]
)
def test_two_lidars_that_look_different_ways_do_not_tear_the_map(planar, start):
    errors = []
    for names in (["front"], ["front", "rear"]):
        odometry, estimates, route, times = halves(names, planar=planar, start=start)
        errors.append(np.sqrt(np.mean(position_errors(estimates, relative(route.at(times))) ** 2)))
    state = odometry._pipeline.state
    assert all(lidar.order == 1 for lidar in (state.lidar, *state.other_lidars.values()))
    assert errors[1] < errors[0] + 0.03


def test_a_mount_that_is_a_degree_off_does_not_shake_the_twist():
    wrong = pose((0.02, 0.01, 0), (0, 0, 1))
    _, estimates, route, times = halves(MOUNTS, planar=True, start=3, wrong_mount=wrong)
    speeds = np.array([np.linalg.norm(each.twist[:3]) for each in estimates])
    true = (
        np.linalg.norm((route.at(times + 0.05) - route.at(times + 0.03))[:, :3, 3], axis=1) / 0.02
    )
    assert np.sqrt(np.mean((speeds - true)[20:] ** 2)) < 0.2


@pytest.mark.parametrize("name", MOUNTS)
def test_a_covered_lidar_is_reported_and_the_estimate_is_lost_only_with_all(name, caplog, tmp_path):
    def covered(each, time):
        return (each == name and 4 < time < 7) or 9 < time < 10

    odometry, estimates, route, times = halves(MOUNTS, planar=True, start=1, covered=covered)
    is_lost = np.array([each.lost for each in estimates])
    assert not is_lost[times < 9].any() and is_lost[(times > 9.3) & (times < 10)].all()
    assert position_errors(estimates, relative(route.at(times)))[times < 9].max() < 0.15
    assert f"the lidar {name} is covered" in caplog.text
    assert summary_of(odometry, tmp_path)["lost"] == is_lost.sum()


@pytest.mark.parametrize(
    "phases", [(0,), (0, 0), (0, 0.0004), (0, 0.03), (0, 0.05), (0, 0.02, 0.09)]
)
def test_livoxes_with_one_id_are_told_apart_by_their_sweeps(phases):
    random, lidars = np.random.default_rng(0), LivoxLidars()
    sweeps = sorted((k / 10 + phase, unit) for k in range(50) for unit, phase in enumerate(phases))
    found = [
        (unit, lidars.unit_of(192, start, 0.0999 + random.normal(0, 1e-9)))
        for start, unit in sweeps
    ]
    assert len(set(found[9:])) == lidars.count == len(phases)


@pytest.mark.parametrize("phase", [0.0, 0.001, 0.0025])
@pytest.mark.parametrize("degrees", [(0, 0, 180), (0, 30, 90), (180, 0, 0)])
def test_of_two_livoxes_imus_in_one_frame_only_one_is_followed(degrees, phase):
    route, random = places.hand_held()[1], np.random.default_rng(0)
    samples = [
        (each.stamp + unit * phase + random.normal(0, 2e-4), unit, each.values)
        for unit, mount in enumerate([np.eye(4), pose(degrees=degrees)])
        for each in Imu(route, mount, rate=200, seed=unit).samples(1, 6)
    ]
    imus = LivoxImus()
    taken = [unit for stamp, unit, values in sorted(samples) if imus.is_of_first(stamp, values, 2)]
    assert len(set(taken[20:])) == 1 and len(taken) > 950


def test_a_bag_of_two_livoxes_with_one_id_gives_two_lidars(tmp_path):
    lidar, rows = Lidar(*places.building(height=1.0)), []
    for time in np.add.outer(np.arange(20, 25) / 10, (0, 0.002)).ravel():
        kind, body = livox_message("livox_ros_driver2", lidar.rosette(time, 200))
        rows.append(
            ("/livox/lidar", kind, round(time * 1e9), bytes(STORE.serialize_cdr(body, kind)))
        )
    write_db3(tmp_path / "a.db3", rows)
    names = [scan.lidar for scan in read_scans(tmp_path / "a.db3")]
    assert names == names[:2] * 5 and names[0] != names[1]


def livox_message(package, scan):
    point = "uint32 offset_time,float32 x,float32 y,float32 z,uint8 shine,uint8 tag,uint8 line"
    whole = "std_msgs/Header header,uint64 timebase,uint32 point_num,uint8 lidar_id,"
    whole += "uint8[3] rsvd,CustomPoint[] points"
    kinds = f"{package}/msg/CustomPoint", f"{package}/msg/CustomMsg"
    for text, kind in zip((point, whole), kinds, strict=True):
        STORE.register(get_types_from_msg(text.replace(",", "\n"), kind))
    times = np.round(scan.point_times * 1e9).astype(int).tolist()
    points = [
        STORE.types[kinds[0]](t, *p, 9, 0, 1)
        for t, p in zip(times, scan.points.tolist(), strict=True)
    ]
    stamp = STORE.types["builtin_interfaces/msg/Time"](
        **vars(messages.header(scan.stamp, "").stamp)
    )
    header = STORE.types["std_msgs/msg/Header"](stamp, "livox")
    return kinds[1], STORE.types[kinds[1]](header, 0, len(points), 0, np.zeros(3, np.uint8), points)


@pytest.mark.parametrize("package", ["livox_ros_driver", "livox_ros_driver2", "livox_interfaces"])
def test_livox_messages_are_read_and_played_as_clouds(tmp_path, package):
    scan = Lidar(*places.building(height=1.0)).rosette(2.0, 999)
    kind, body = livox_message(package, scan)
    write_db3(
        tmp_path / "a.db3", [("/livox/lidar", kind, 0, bytes(STORE.serialize_cdr(body, kind)))]
    )
    (read,) = read_scans(tmp_path / "a.db3")
    assert read.stamp == 2.0 and np.allclose(read.points, scan.points, atol=1e-5)
    assert np.allclose(read.point_times, scan.point_times, atol=1e-6)
    (played,) = open_recording(tmp_path / "a.db3", Settings()).messages()
    assert (played.topic, played.type, played.body.width) == ("points", CLOUD, len(scan.points))


def test_a_livox_message_of_ros_1_is_the_same_scan():
    scan = Lidar(*places.building(height=1.0)).rosette(2.0, 500)
    kind, body = livox_message("livox_ros_driver", scan)
    packed = bytes(STORE.serialize_ros1(body, kind))
    assert np.allclose(
        decode_livox(wire.from_bytes(LIVOX, bytes(4) + packed, True)).points, scan.points, atol=1e-5
    )


def test_a_livox_pattern_is_tracked():
    lidar, times = Lidar(*places.building(height=1.0, sway=0.03)), 6 + np.arange(50) / 10
    assert_near(
        poses_of(follow(map(lidar.rosette, times))), relative(lidar.route.at(times)), 0.15, 1.5
    )


def test_transforms_read_from_bytes_are_those_written():
    for child in ("a", "ab", "abcd", "abcdefg"):  # every alignment
        sent = messages.transform_message(12.5, "base", child, pose((1, 2, 3), (10, 20, 30)))
        assert wire.from_bytes(TRANSFORMS, cdr(TRANSFORMS, sent)) == sent


def test_velodyne_packets_give_the_vendor_librarys_points(data):
    library = pytest.importorskip("velodyne_decoder")
    (pcap,) = (data / "velodyne").glob("*.pcap")
    theirs = np.vstack([points[:, :3] for _, points in library.read_pcap(str(pcap))])
    assert np.allclose(np.vstack([scan.points for scan in read_scans(pcap)]), theirs)
    scans = list(read_scans(data / "velodyne/vlp16-packets"))
    assert len(scans) == 4 and all(0.09 < np.ptp(scan.point_times) < 0.11 for scan in scans)
    assert all(np.abs(scan.point_times).max() < 0.11 for scan in scans)
    assert_near(follow(scans)[-1].pose, np.eye(4), 0.05, 0.5)


def test_another_vendors_packets_are_named(command, tmp_path):
    write_db3(tmp_path / "a.db3", [("/packets", "pandar_msgs/msg/PandarScan", 0, bytes(40))])
    assert "Hesai" in command("run", tmp_path / "a.db3", "--out", tmp_path, fails=True)
