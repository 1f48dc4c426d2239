"""The real node, as a separate process, over DDS on loopback."""

import itertools
import re
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace as Fields

import numpy as np
import pytest
from helpers import assert_near, carmen_text, follow, pose, poses_of, read_tum, relative

rclpy = pytest.importorskip("rclpy")

from robot import BEST_EFFORT, LATCHED, ODOM, Robot  # noqa: E402
from std_srvs.srv import Empty  # noqa: E402

from gpu_registration import read_scans  # noqa: E402
from gpu_registration.cloud.scan import Scan  # noqa: E402
from gpu_registration.files.api import open_recording  # noqa: E402
from gpu_registration.ros.convert import to_ros  # noqa: E402
from gpu_registration.ros.loopback import stay_on_loopback  # noqa: E402
from gpu_registration.sensors import messages  # noqa: E402
from gpu_registration.sensors.messages import CLOUD, IMU, LASER, PACKET, TEXT, TRANSFORMS  # noqa: E402
from gpu_registration.sensors.point_cloud import decode_cloud  # noqa: E402
from gpu_registration.settings import Settings  # noqa: E402
from gpu_registration.simulation import places  # noqa: E402
from gpu_registration.simulation.imu import Imu  # noqa: E402
from gpu_registration.simulation.lidars import OS1_16_METADATA, Lidar  # noqa: E402

MOUNT = pose((0.3, 0, 0.2))


@pytest.fixture(scope="module", autouse=True)
def ros():
    stay_on_loopback()
    rclpy.init(args=[], signal_handler_options=rclpy.signals.SignalHandlerOptions.NO)
    yield
    rclpy.shutdown()


@pytest.fixture(scope="module")
def scans():
    """Straight ahead at 0.12 m a scan, stamped from 1 s on."""
    lidar = Lidar(*places.building())
    return [lidar.laser_message(1 + step / 10) for step in range(70)]


def ahead(steps):
    return pose((0.12 * steps, 0, 0))


def changed(body, stamp=None, **fields):
    header = {} if stamp is None else {"header": messages.header(stamp, body.header.frame_id)}
    return Fields(**vars(body) | header | fields)


def test_a_best_effort_laser_gives_odometry_tf_and_a_late_subscriber_the_map(tmp_path, scans):
    with Robot(tmp_path, map_folder=tmp_path / "saved") as robot:
        robot.listen("tf", TRANSFORMS)
        assert not robot.call("save_map").success and not robot.heard["tf"]
        poses = robot.track(scans[:20] + scans[30:40], qos=BEST_EFFORT)
        assert_near(poses[-1], ahead(39), 0.03, 0.3)
        last = robot.heard[ODOM][-1]
        assert (last.header.frame_id, last.child_frame_id) == ("odom", "laser")
        assert last.twist.twist.linear.x == pytest.approx(1.2, abs=0.1)
        for covariance in (last.pose.covariance, last.twist.covariance):
            assert 0 < np.linalg.eigvalsh(covariance.reshape(6, 6)).min() < covariance.max() <= 100
        assert robot.status()[1]["missing"] == "10"
        assert set(robot.transforms()) == {("map", "odom"), ("odom", "laser")}
        assert_near(robot.transforms()["odom", "laser"], poses[-1], 1e-9, 1e-5)
        grids, paths = (
            robot.listen("map", "nav_msgs/OccupancyGrid", LATCHED),
            robot.listen("gpu_registration/path", "nav_msgs/Path"),
        )
        robot.wait(lambda: grids and paths)
        assert set(grids[0].data) == {-1, 0, 100} and grids[0].header.frame_id == "map"
        assert paths[-1].poses[-1].pose.position.x == pytest.approx(4.6, abs=0.4)
        assert robot.call("save_map").success
        assert len(read_tum(tmp_path / "saved/trajectory.tum")[0]) == 30


def test_live_poses_are_the_offline_ones_and_ten_missing_scans_are_bridged(tmp_path, data):
    log, kept = data / "laser/fr079.clf.bz2", [*range(150), *range(160, 220)]
    messages = open_recording(log, Settings(wheel_odometry=False)).messages()
    played = [each.body for each in itertools.islice(messages, 1, 221)]
    offline = list(itertools.islice(read_scans(log), 220))
    with Robot(tmp_path) as robot:
        live = robot.track(played[k] for k in kept)
    assert_near(live, poses_of(follow(offline[k] for k in kept)), 1e-4, 1e-3)
    assert_near(live[-1], follow(offline)[-1].pose, 0.1, 1)


def test_it_waits_for_the_mount_and_then_reports_the_base(tmp_path, scans):
    with Robot(tmp_path, base_frame="base_link") as robot:
        robot.listen("tf", TRANSFORMS)
        robot.send("scan", LASER, scans[0])
        assert robot.says("no transform links base_link to laser") and not robot.heard[ODOM]
        robot.send_transform("tf_static", 0, "base_link", "laser", pose((0.3, 0, 0.2), (0, 0, 90)))
        robot.pause(0.3)
        assert_near(robot.track(scans[1:12])[-1], pose((0, 1.2, 0)), 0.03, 0.3)
        assert set(robot.wait(robot.transforms)) == {("map", "odom"), ("odom", "base_link")}


@pytest.mark.parametrize(
    "mode, wheels, ours",
    [
        ("auto", False, {("map", "odom"), ("odom", "base_link")}),
        ("auto", True, {("map", "odom")}),
        ("inverted", False, {("laser", "odom"), ("odom", "map")}),
        ("'off'", False, set()),
    ],
)
def test_no_frame_gets_a_second_parent(tmp_path, scans, mode, wheels, ours):
    with Robot(tmp_path, tf_mode=mode, wheel_odometry=True) as robot:
        robot.listen("tf", TRANSFORMS)
        robot.send_transform("tf_static", 0, "base_link", "laser", MOUNT)
        for step, scan in enumerate(scans[:15]):
            (last,) = robot.track([scan])
            if wheels:  # they slip, and start only after the first scan
                robot.send_transform("tf", 1 + step / 10, "odom", "base_link", ahead(1.1 * step))
        robot.pause(1.5)
        links = robot.transforms()
    assert set(links) == ours | ({("odom", "base_link")} if wheels else set())
    if mode == "auto":
        assert_near(links["map", "odom"] @ links["odom", "base_link"] @ MOUNT, last, 0.15, 0.1)


def test_set_pose_moves_the_map_frame_only_and_reset_starts_anew(tmp_path, scans):
    with Robot(tmp_path) as robot:
        robot.listen("tf", TRANSFORMS)
        robot.track(scans[:5])
        where = Fields(position=Fields(x=5, y=3, z=0), orientation=Fields(x=0, y=0, z=1, w=0))
        clicked = Fields(header=messages.header(0, "map"), pose=Fields(pose=where))
        robot.send("initialpose", "geometry_msgs/PoseWithCovarianceStamped", clicked)
        robot.pause(0.5)
        last = robot.track(scans[5:15])[-1]
        assert_near(last, ahead(14), 0.03, 0.3)
        assert_near(
            robot.transforms()["map", "odom"] @ last, pose((3.8, 3, 0), (0, 0, 180)), 0.03, 0.3
        )
        assert robot.call("reset").success
        assert_near(robot.track(scans[15:20])[-1], ahead(4), 0.03, 0.3)


def test_late_and_wild_stamps_are_dropped_and_a_looping_bag_resets(tmp_path, scans):
    with Robot(tmp_path) as robot:
        robot.track(scans[:40])
        for step, stamp in enumerate((4.9, 4.5, 0.0, 2e9), 40):
            robot.send("scan", LASER, changed(scans[0], stamp))
            (last,) = robot.track([scans[step]])
        assert_near(last, ahead(43), 0.03, 0.3)
        assert robot.status()[1]["late"] == "4"
        robot.send("scan", LASER, scans[0])
        assert_near(robot.track(scans[1:6])[-1], ahead(5), 0.03, 0.3)
        assert "jumped back" in robot.log


def test_silence_is_explained(tmp_path):
    with Robot(tmp_path, reliable=True, use_sim_time=True) as robot:
        robot.publisher("front/laser", LASER, matched=False)
        assert robot.says(f"{robot.namespace}/front/laser") and "no publisher on" in robot.log
        assert robot.says("nothing publishes /clock")
        robot.publisher("scan", LASER, BEST_EFFORT, matched=False)
        assert robot.says("incompatible QoS")
        robot.pause(2)
        assert robot.log.count("nothing publishes /clock") == 1


def test_a_named_topic_may_be_of_any_type_and_clouds_come_out(tmp_path, cloud_run):
    clouds = [changed(messages.point_cloud(scan), scan.stamp) for scan in cloud_run[0][:12]]
    with Robot(tmp_path, topic="velodyne_points") as robot:
        outputs = [
            robot.listen(f"gpu_registration/{name}", CLOUD)
            for name in ("aligned_points", "cloud_map")
        ]
        robot.send("velodyne_points", CLOUD, changed(clouds[0], 7.9, fields=[]))
        assert robot.says("needs fields x, y and z")
        assert_near(robot.track(clouds, "velodyne_points", CLOUD), cloud_run[1][:12], 0.03, 0.5)
        robot.wait(lambda: all(each and each[-1].width > 1000 for each in outputs))
        assert np.ptp(decode_cloud(outputs[1][-1]).points[:, 0]) > 15
        assert robot.says("behind this node's clock")


def test_packets_wait_for_metadata_and_then_no_revolution_is_lost(tmp_path):
    lidar = Lidar(*places.building(height=1.0))
    packets = [
        to_ros(PACKET, packet) for step in range(31) for _, packet in lidar.packets(1 + step / 10)
    ]
    with Robot(tmp_path, reliable=True, packet_stamps="sensor") as robot:
        publisher = robot.publisher("lidar_packets", PACKET, 2048)
        publisher.publish(packets[0])
        assert robot.says("need the sensor's metadata")
        robot.send("metadata", TEXT, Fields(data=OS1_16_METADATA))  # volatile, as from a bag
        robot.pause(0.5)
        for turn in range(31):
            for packet in packets[64 * turn : 64 * turn + 64]:
                publisher.publish(packet)
            robot.wait(lambda turn=turn: len(robot.heard[ODOM]) > turn)
        assert robot.heard[ODOM][-1].pose.pose.position.x == pytest.approx(3.6, abs=0.05)
        assert robot.status()[1]["valid_columns"] == "1.0"


def test_a_flood_with_bad_messages_is_survived_and_every_scan_is_accounted_for(tmp_path, scans):
    faults = [
        {},
        {"angle_increment": np.nan},
        {},
        {"ranges": []},
        {},
        {"ranges": np.full(99, 1e30), "range_max": np.inf},
    ]
    flood = [to_ros(LASER, changed(scans[k % 3], 1 + k / 100, **faults[k % 6])) for k in range(300)]
    with Robot(tmp_path, reliable=True, method="ars") as robot:
        publisher = robot.publisher("scan", LASER)
        for message in flood:
            publisher.publish(message)
            time.sleep(0.001)
        robot.pause(1)
        robot.track([changed(scans[3], 4.1)])
        figures = robot.status()[1]
    counted = sum(int(figures[name]) for name in ("scans", "dropped", "rejected", "missing"))
    assert int(figures["dropped"]) > 0 and 301 <= counted <= 311  # the last gap is ten scans


def test_two_namespaces_do_not_cross(tmp_path, scans):
    with Robot(tmp_path) as left, Robot(tmp_path) as right:
        for step in range(10):
            ends = left.track([scans[step]]) + right.track(
                [changed(scans[20 - step], 1 + step / 10, time_increment=0)]
            )
        assert len(left.heard[ODOM]) == len(right.heard[ODOM]) == 10
    assert_near(ends, np.array([ahead(9), ahead(-9)]), 0.03, 0.3)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_stopped_node_exits_cleanly_and_keeps_its_results(tmp_path, scans, number):
    with Robot(tmp_path, strde=2, voxel_size=0) as robot:
        robot.track(scans[:5])
        robot.process.send_signal(number)
        assert robot.process.wait(60) == 0 and "Traceback" not in robot.log
    assert "did you mean 'stride'" in robot.log
    assert len(read_tum(next(tmp_path.rglob("last_run/trajectory.tum")))[0]) == 5


def test_a_bad_parameter_ends_the_node_with_one_line(tmp_path):
    with Robot(tmp_path, method="magic") as robot:
        assert robot.process.wait(60) == 2
    assert robot.log.startswith("error: method must be one of") and robot.log.count("\n") == 1


def test_play_publishes_a_recording_with_its_clock(tmp_path):
    (log := tmp_path / "a.log").write_text(carmen_text(Lidar(*places.building()), 20))
    with Robot(tmp_path, use_sim_time=True, base_frame="base_link") as robot:
        remaps = [
            word
            for name in (f"__ns:={robot.namespace}", "/clock:=clock", "/tf_static:=tf_static")
            for word in ("-r", name)
        ]
        robot.status()
        subprocess.run(
            [
                sys.executable,
                "-m",
                "gpu_registration",
                "play",
                log,
                "--clock",
                "--ros-args",
                *remaps,
            ],
            check=True,
        )
        robot.wait(
            lambda: robot.heard[ODOM] and messages.stamp_of(robot.heard[ODOM][-1].header) > 101.85
        )
        assert (
            robot.heard[ODOM][-1].pose.pose.position.x > 2 and "this node's clock" not in robot.log
        )


def test_two_lasers_are_one_robot_and_a_pause_or_a_new_clock_resets_nothing(tmp_path):
    mounts = {"front": pose((0.3, 0, 0)), "rear": pose((-0.3, 0, 0), (0, 0, 180))}
    lidars = {name: Lidar(*places.building(), mount=mount) for name, mount in mounts.items()}

    def track(name, time, clock=0.0):
        body = changed(lidars[name].laser_message(time), header=messages.header(time + clock, name))
        return robot.track([body], name)[0]

    with Robot(tmp_path, topic="'front,rear'", base_frame="base") as robot:
        links = [
            messages.transform_message(0, "base", *each).transforms[0] for each in mounts.items()
        ]
        robot.send("tf_static", TRANSFORMS, Fields(transforms=links), LATCHED)
        for step in range(60):
            if step == 20:
                robot.pause(2.5)
            if not 20 <= step < 35:
                track("front", 1 + step / 10, -500 * (step >= 45) + 1000)
            last = (
                track("rear", 1.05 + step / 10, -500 * (step >= 45) + 1000) if step != 45 else None
            )
        assert robot.heard[ODOM][-1].child_frame_id == "base" and "new map" not in robot.log
    assert_near(last, ahead(59.5), 0.05, 0.5)


def test_an_imu_is_found_unasked_and_reported(tmp_path):
    lidar = Lidar(*places.hand_held())
    imu = Imu(lidar.route, pose(degrees=(0, 0, 90)))
    with Robot(tmp_path) as robot:
        robot.track([changed(messages.point_cloud(lidar.cloud(1.0, 256)), 1.0)], "points", CLOUD)
        for at in np.arange(11, 55) / 10:
            for sample in imu.samples(at, at + 0.1):
                robot.send("sensors/imu/data", IMU, messages.imu_message(sample, "imu_link"))
            robot.track([messages.point_cloud(lidar.cloud(at, 256))], "points", CLOUD)
        figures = robot.status()[1]
    assert (figures["imu_status"], figures["imu_gyro_unit"]) == ("fused", "rad/s")
    assert "the IMU agrees with the lidar" in robot.log


def test_a_filter_that_takes_our_odometry_is_not_taken_for_wheels(tmp_path, scans):
    with Robot(tmp_path) as robot:
        for step, scan in enumerate(scans[:10]):
            robot.send_transform("tf", 1 + step / 10, "odom", "laser", ahead(step))
            robot.track([scan])
        robot.wait(lambda: "TF is not used as wheel odometry" in robot.log)
        assert robot.status()[1]["wheel_steps"] in ("0", "1", "2")


def test_after_a_kill_the_last_run_opens_and_the_node_stands_in_for_amcl(tmp_path):
    lidar = Lidar(*places.building())
    bodies = [lidar.laser_message(1 + step / 10) for step in range(160)]
    with Robot(tmp_path) as robot:
        robot.track(bodies)
        robot.wait(
            lambda: [
                p for p in tmp_path.rglob("trajectory.tum") if p.read_text().count("\n") == 160
            ]
        )
        robot.process.kill()
    (folder,) = tmp_path.rglob("last_run")
    with Robot(tmp_path, map=folder) as robot:
        robot.listen("tf", TRANSFORMS)
        found = robot.listen("amcl_pose", "geometry_msgs/PoseWithCovarianceStamped", LATCHED)
        grids = robot.listen("map", "nav_msgs/OccupancyGrid", LATCHED)
        assert 100 in robot.wait(lambda: grids)[0].data
        robot.send("scan", LASER, changed(bodies[60], ranges=[]))
        assert not found and ("map", "odom") not in robot.transforms()
        for body in bodies[61:150]:
            (last,) = robot.track([body])
            robot.pause(0.03)
        truth = relative(lidar.route.at(np.array([1, 15.9])))[1]
        robot.wait(lambda: found and found[-1].header.stamp == robot.heard[ODOM][-1].header.stamp)
        assert_near(
            messages.pose_of(found[-1].pose.pose.position, found[-1].pose.pose.orientation),
            truth,
            0.08,
            1,
        )
        assert_near(robot.transforms()["map", "odom"] @ last, truth, 0.08, 1)
        client = robot.node.create_client(Empty, "reinitialize_global_localization")
        robot.wait(client.service_is_ready)
        robot.wait(client.call_async(Empty.Request()).done)
        assert "searching the whole map" in robot.log


def test_a_reset_saves_first_and_the_next_run_is_kept_beside_it(tmp_path, scans):
    with Robot(tmp_path) as robot:
        robot.track(scans[:30])
        assert robot.call("reset").success
        robot.track(scans[30:35])
    lengths = {path.parent.name[:4]: len(read_tum(path)[0]) for path in tmp_path.rglob("*.tum")}
    assert lengths == {"run_": 30, "last": 5}


@pytest.mark.parametrize("with_wheels", [False, True])
def test_transforms_cover_the_present_between_the_scans_of_a_slow_laser(
    tmp_path, scans, with_wheels
):
    with Robot(tmp_path) as robot:
        heard, start = robot.listen("tf", TRANSFORMS), time.time()
        robot.publisher("scan", LASER)
        for step in range(20):
            stamp = time.time() - 0.2
            if with_wheels:
                robot.send_transform("tf", stamp, "odom", "laser", ahead(step))
            robot.track([changed(scans[step], stamp)])
            robot.pause(0.2)
    links = [link for message in heard for link in message.transforms]
    for child, lead in {"odom": 0.3, **({} if with_wheels else {"laser": 0.15})}.items():
        stamps = np.sort([messages.stamp_of(x.header) for x in links if x.child_frame_id == child])
        assert stamps[-1] > stamp + 0.3 + lead and stamps[0] > start - 1
        assert np.median(np.diff(stamps)) < lead / 2
    ours = [link for link in links if link.child_frame_id == "laser"][-1]
    assert with_wheels or 0.12 * 19.5 < ours.transform.translation.x < 0.12 * 23


def large_cloud(scan, stamp):
    return changed(messages.point_cloud(Scan(np.tile(scan.points, (20, 1)), 0.0)), stamp)


def test_large_clouds_come_reliably_where_that_is_offered(tmp_path, cloud_run):
    with Robot(tmp_path) as robot:
        robot.publisher("points", CLOUD, 10)
        robot.pause(1)
        robot.track([large_cloud(scan, scan.stamp) for scan in cloud_run[0][:15]], "points", CLOUD)
        assert robot.status()[1]["scans"] == "15"


def test_large_clouds_that_go_missing_are_reported_with_the_remedy(tmp_path, cloud_run):
    with Robot(tmp_path) as robot:
        for step in [*range(12), *range(14, 30)]:
            robot.send(
                "points", CLOUD, large_cloud(cloud_run[0][step], time.time() + step), BEST_EFFORT
            )
            robot.pause(0.1)
        assert robot.says("FASTRTPS_DEFAULT_PROFILES_FILE")
    assert Path(re.search(r"PROFILES_FILE=(\S+xml)", robot.log)[1]).is_file()


def test_an_ousters_clouds_are_taken_when_it_sends_no_packets(tmp_path, cloud_run):
    with Robot(tmp_path, topic="ouster/lidar_packets") as robot:
        clouds = [changed(messages.point_cloud(scan), scan.stamp) for scan in cloud_run[0][:5]]
        assert_near(robot.track(clouds, "ouster/points", CLOUD), cloud_run[1][:5], 0.03, 0.5)
        assert "so taking the clouds" in robot.log


@pytest.mark.parametrize("name", ["topic", "imu_topic"])
def test_an_invalid_topic_name_ends_the_node_with_one_line(tmp_path, name):
    with Robot(tmp_path, **{name: "'/a b//1'"}) as robot:
        assert robot.process.wait(60) == 2
    assert "is not a valid topic name" in robot.log and "Traceback" not in robot.log
