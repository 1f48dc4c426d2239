"""The running node: what it takes in, and what it says of input that is wrong or missing."""

import re
import time
from pathlib import Path
from types import SimpleNamespace as Fields

import numpy as np
import pytest
from bag_writers import odometry_message
from helpers import assert_near, pose, relative

pytest.importorskip("rclpy")

import rclpy
from robot import BEST_EFFORT, LATCHED, ODOM, Robot, ahead, changed

from gpu_registration.cloud.scan import Scan
from gpu_registration.ros.convert import message_class, to_ros
from gpu_registration.sensors import messages
from gpu_registration.sensors.messages import CLOUD, IMU, LASER, ODOMETRY, PACKET, TEXT, TRANSFORMS
from gpu_registration.sensors.point_cloud import decode_cloud
from gpu_registration.simulation import places
from gpu_registration.simulation.imu import Imu
from gpu_registration.simulation.lidars import OS1_16_METADATA, Lidar

pytestmark = pytest.mark.usefixtures("ros")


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
                assert "bare corridor" not in robot.log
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
        assert int(figures["imu_scans_predicted"]) > 10
        assert "the IMU agrees with the lidar" in robot.log

        fast = robot.listen(f"{ODOM}_fast", ODOMETRY)
        robot.pause(1.5)
        for sample in imu.samples(5.5, 5.8):
            robot.send("sensors/imu/data", IMU, messages.imu_message(sample, "imu_link"))
        robot.wait(lambda: len(fast) == 30)
        stamps = np.array([messages.stamp_of(each.header) for each in fast])
        places_told = [each.pose.pose for each in (robot.heard[ODOM][-1], *fast)]
        poses = np.array(
            [messages.pose_of(each.position, each.orientation) for each in places_told]
        )
        assert stamps == pytest.approx(np.arange(550, 580) / 100)
        assert_near(relative(poses), relative(lidar.route.at(np.r_[5.4, stamps])), 0.03, 0.5)

        robot.track(
            [messages.point_cloud(lidar.cloud(k / 10, 256)) for k in range(55, 75)], "points", CLOUD
        )
        assert robot.says("the IMU has stopped")


def test_wheels_that_come_only_as_a_topic_are_used(tmp_path, scans):
    """The test's own node takes our odometry, and so would be taken for a filter."""
    with Robot(tmp_path) as robot:
        driver = rclpy.create_node("driver", namespace=robot.namespace)
        robot.callback(driver.destroy_node)
        wheels = driver.create_publisher(message_class(ODOMETRY), "base/odom", 100)
        robot.track(scans[:1])
        robot.wait(wheels.get_subscription_count)
        robot.pause(0.5)
        for step, scan in enumerate(scans[1:30], 1):
            backwards = odometry_message(1 + step / 10, ahead(-step))
            wheels.publish(to_ros(ODOMETRY, backwards))
            (last,) = robot.track([scan])
        figures = robot.status()[1]
    assert_near(last, ahead(29), 0.05, 0.5)
    assert int(figures["wheel_steps"]) > 20
    assert abs(float(figures["wheel_mount_rpy_deg"].strip("[]").split(",")[2])) > 177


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


def test_an_input_that_cannot_be_set_up_holds_up_neither_the_map_nor_its_saving(tmp_path, scans):
    missing = tmp_path / "missing.json"
    with Robot(tmp_path, topic="'scan,lidar_packets'", ouster_metadata=missing) as robot:
        robot.track(scans[:1])
        packets = robot.publisher("lidar_packets", PACKET, matched=False)
        assert robot.says("missing.json")
        robot.track(scans[1:20])
        grids = robot.listen("map", "nav_msgs/OccupancyGrid", LATCHED)
        robot.wait(lambda: grids and robot.has_saved(20))
        assert packets.get_subscription_count() == 0


def test_of_two_sensors_that_begin_together_one_is_followed_with_no_reset(
    tmp_path, cloud_run, scans
):
    with Robot(tmp_path) as robot:
        clouds, laser = robot.publisher("points", CLOUD), robot.publisher("scan", LASER)
        robot.pause(1)
        for cloud, scan in zip(cloud_run[0][:10], scans, strict=False):
            pair = to_ros(CLOUD, messages.point_cloud(cloud)), to_ros(LASER, scan)
            clouds.publish(pair[0])
            laser.publish(pair[1])
            robot.pause(0.1)
        assert robot.says("and ignoring") and "taken over" not in robot.log


def test_an_ousters_imu_topic_is_taken_if_its_imu_packets_cannot_be_decoded(tmp_path):
    lidar = Lidar(*places.building(height=1.0))
    (metadata := tmp_path / "metadata.json").write_text(OS1_16_METADATA)
    settings = {"ouster_metadata": metadata, "reliable": True, "packet_stamps": "sensor"}
    with Robot(tmp_path, **settings) as robot:
        decoded = robot.publisher("imu", IMU, matched=False)
        raw = robot.publisher("imu_packets", PACKET, matched=False)
        for step in range(3):
            for _, packet in lidar.packets(1 + step / 10):
                robot.send("lidar_packets", PACKET, packet, 2048)
        robot.wait(raw.get_subscription_count)
        assert not decoded.get_subscription_count()

        def has_changed_over():
            raw.publish(to_ros(PACKET, Fields(buf=bytes(452))))  # A legacy packet has 48 bytes.
            return decoded.get_subscription_count() and not raw.get_subscription_count()

        robot.wait(has_changed_over)
