"""The running node: the maps and runs that it keeps and opens again."""

import signal

import numpy as np
import pytest
from helpers import assert_near, read_tum, relative

pytest.importorskip("rclpy")

from robot import LATCHED, ODOM, Robot, changed
from std_srvs.srv import Empty

from gpu_registration.sensors import messages
from gpu_registration.sensors.messages import LASER, TRANSFORMS
from gpu_registration.simulation import places
from gpu_registration.simulation.lidars import Lidar

pytestmark = pytest.mark.usefixtures("ros")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_stopped_node_exits_cleanly_and_keeps_its_results(tmp_path, scans, number):
    with Robot(tmp_path, strde=2, voxel_size=0) as robot:
        robot.track(scans[:5])
        robot.process.send_signal(number)
        assert robot.process.wait(60) == 0 and "Traceback" not in robot.log
    assert "did you mean 'stride'" in robot.log
    assert len(read_tum(next(tmp_path.rglob("last_run/trajectory.tum")))[0]) == 5


def test_after_a_kill_the_last_run_opens_and_the_node_stands_in_for_amcl(tmp_path):
    lidar = Lidar(*places.building())
    bodies = [lidar.laser_message(1 + step / 10) for step in range(160)]
    with Robot(tmp_path) as robot:
        robot.track(bodies)

        def is_saved():
            """A draft of the first write has such a file too, but in a folder of its own."""
            paths = tmp_path.rglob("last_run/trajectory.tum")
            return any(path.read_text().count("\n") == 160 for path in paths)

        robot.wait(is_saved)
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
