"""The running node in an opened map, as Nav2's scripts and RViz see it."""

import os
import warnings
from types import SimpleNamespace as Fields

import numpy as np
import pytest
from helpers import assert_near, pose
from rooms import TWIN_ROOMS, standing_lidar, twin_rooms_map

pytest.importorskip("rclpy")
pytest.importorskip("nav2_msgs")

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.service import Service
from robot import LATCHED, Robot, pose_in
from std_srvs.srv import Trigger

from gpu_registration.ros.convert import to_ros
from gpu_registration.ros.services import Services
from gpu_registration.sensors import messages
from gpu_registration.sensors.messages import CLOUD, TRANSFORMS

pytestmark = pytest.mark.usefixtures("ros")
POSE = "geometry_msgs/PoseWithCovarianceStamped"
MOUNT = pose((0.3, 0, 0.2), (0, 0, 180))
ROBOT = pose((8.3, 1.5, 0), (0, 0, 180))
"""Its laser faces backwards, and so is at (8, 1.5), heading 0, in the second of two like rooms."""


def click(T_map_robot, frame="map"):
    (link,) = messages.transform_message(0, frame, "robot", T_map_robot).transforms
    where = Fields(position=link.transform.translation, orientation=link.transform.rotation)
    return Fields(header=link.header, pose=Fields(pose=where))


def stand_until(robot, condition):
    return robot.stand_until(standing_lidar(TWIN_ROOMS, 8, 1.5), condition)


def test_rviz_shows_the_search_and_then_the_robot_where_it_was_clicked(tmp_path):
    with Robot(tmp_path, map=twin_rooms_map(tmp_path / "rooms")) as robot:
        robot.listen("tf", TRANSFORMS)
        found = robot.listen("amcl_pose", POSE, LATCHED)
        clouds = robot.listen("gpu_registration/aligned_points", CLOUD)
        scenes = robot.listen("gpu_registration/status", "visualization_msgs/MarkerArray")

        def shown(name):
            markers = scenes[-1].markers if scenes else []
            return [each for each in markers if each.ns == name and each.action == each.ADD]

        def says(name, words):
            return [each.color for each in shown(name) if words in each.text]

        robot.wait(lambda: says("state", "waiting for scans"))
        robot.send_transform("tf_static", 0, "base_link", "laser", MOUNT)
        (red,) = stand_until(robot, lambda: says("state", "not localised: 2 places fit"))
        stand_until(robot, lambda: clouds and ("odom", "base_link") in robot.transforms())
        assert red.r > 0.9 > red.g and not shown("robot")
        assert sorted(round(each.pose.position.x, 1) for each in shown("rivals")) == [2.3, 8.3]
        assert not any(cloud.width for cloud in clouds) and "map -> odom" not in robot.log
        view = robot.transforms()["map", "gpu_registration_view"]
        assert 3 < view[0, 3] < 9, "the camera looks at the middle of the map"

        robot.send("initialpose", POSE, click(ROBOT, frame="odom"))
        robot.wait(lambda: says("click's outcome", "is ignored"))
        robot.send("initialpose", POSE, click(ROBOT @ pose((0.3, 0.2, 0), (0, 0, 8))))
        stand_until(robot, lambda: found and says("click's outcome", "is accepted"))
        (green,) = stand_until(robot, lambda: clouds[-1].width and says("state", "localised"))
        assert green.g > 0.5 > green.r
        on_the_floor = pose((0, 0, -0.2)) @ ROBOT
        assert_near(pose_in(found[-1].pose.pose), on_the_floor, 0.06, 1)
        assert_near(pose_in(shown("robot")[0].pose), on_the_floor, 0.06, 1)
        sigmas = np.sqrt(np.linalg.eigvalsh(found[-1].pose.covariance.reshape(6, 6)[:2, :2]))
        assert shown("covariance")[0].scale.x == pytest.approx(6 * sigmas[1], rel=0.2)
        assert "localised at x 8.3" in robot.log and "map -> odom" in robot.log
        robot.wait(lambda: says("state", "no more scans"))


def test_scripts_find_amcl_and_map_server_and_can_change_the_map(tmp_path):
    first = twin_rooms_map(tmp_path / "first")
    second = twin_rooms_map(tmp_path / "second floor")
    description = second.read_text()
    origin = description.partition("origin: [")[2].partition(",")[0]
    second.write_text(description.replace(f"[{origin},", f"[{float(origin) + 50},"))
    (tmp_path / "no_origin.yaml").write_text("image: first/map.pgm\nresolution: 0.05\n")
    (tmp_path / "no_image.yaml").write_text(description)

    with Robot(tmp_path, map=first) as robot:
        robot.listen("tf", TRANSFORMS)
        grids = robot.listen("map", "nav_msgs/OccupancyGrid", LATCHED)
        found = robot.listen("amcl_pose", POSE, LATCHED)
        for name in ("amcl", "map_server"):
            state = robot.ask(f"{name}/get_state", "lifecycle_msgs/srv/GetState").current_state
            assert (state.id, state.label) == (3, "active")
        assert robot.ask("lifecycle_manager_localization/is_active", "std_srvs/srv/Trigger").success
        given = robot.ask("map_server/map", "nav_msgs/srv/GetMap").map
        assert given.data == robot.wait(lambda: grids)[0].data

        def hint(T_map_robot):
            message = to_ros(POSE, click(T_map_robot))
            robot.ask("set_initial_pose", "nav2_msgs/srv/SetInitialPose", pose=message)

        def load(url):
            return robot.ask("map_server/load_map", "nav2_msgs/srv/LoadMap", map_url=str(url))

        # A script gives its pose before any scan has said which frame is the laser's.
        robot.send_transform("tf_static", 0, "base_link", "laser", MOUNT)
        hint(ROBOT)
        robot.ask("request_nomotion_update", "std_srvs/srv/Empty")
        stand_until(robot, lambda: found)
        assert found[-1].pose.pose.position.x == pytest.approx(8.3, abs=0.06)

        names = "none.yaml", "no_image.yaml", "no_origin.yaml"
        assert [load(tmp_path / name).result for name in names] == [1, 2, 3]
        assert load("package://no_such_package/map.yaml").result == load("").result == 1
        assert len(grids) == 1 and robot.status()[1]["map"] == str(first)

        answer = load(second.as_uri())
        assert answer.result == 0
        assert answer.map.info.origin.position.x == pytest.approx(given.info.origin.position.x + 50)
        robot.wait(lambda: grids[-1].info.origin == answer.map.info.origin)
        found.clear()
        robot.listen("amcl_pose", POSE, LATCHED)
        robot.pause(0.5)
        assert not found, "the pose in the first map is no longer latched"
        hint(pose((50, 0, 0)) @ ROBOT)
        stand_until(robot, lambda: found)
        assert found[0].pose.pose.position.x == pytest.approx(58.3, abs=0.06)


def test_the_node_localises_without_the_packages_of_nav2_and_rviz(tmp_path, monkeypatch):
    for package in ("nav2_msgs", "visualization_msgs"):
        (tmp_path / f"{package}.py").write_text("raise ImportError")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    with Robot(tmp_path, map=twin_rooms_map(tmp_path / "rooms")) as robot:
        clouds = robot.listen("particle_cloud", "geometry_msgs/PoseArray")
        stand_until(robot, lambda: clouds and clouds[-1].poses)
        assert {round(each.position.x) for each in clouds[-1].poses} >= {2, 8}
        assert robot.ask("map_server/map", "nav_msgs/srv/GetMap").map.info.width > 100


def test_an_answer_that_fast_dds_drops_is_sent_again_and_only_until_it_arrives(monkeypatch):
    """It drops one for a client that it has yet to discover, and rclpy then only warns."""
    send_response, attempts = Service.send_response, []

    def dropping_two(service, response, header):
        attempts.append(response)
        if len(attempts) > 2:
            return send_response(service, response, header)
        warnings.warn("failed to send response (timeout)", RuntimeWarning, stacklevel=1)

    monkeypatch.setattr(Service, "send_response", dropping_two)
    node = rclpy.create_node("server", namespace=f"/dropping_{os.getpid()}")
    services = Services(node)
    services.offer(Trigger, "ask", lambda *_: Trigger.Response(message="here"))
    client = node.create_client(Trigger, "ask")
    assert client.wait_for_service(30)
    answer = client.call_async(Trigger.Request())
    executor = SingleThreadedExecutor()
    for _ in range(300):
        rclpy.spin_until_future_complete(node, answer, executor, timeout_sec=0.1)
        services.on_timer()
    node.destroy_node()
    assert answer.result().message == "here" and len(attempts) == 3
