"""Which transforms the node publishes beside others', and which frame is the robot's."""

from types import SimpleNamespace as Fields

import numpy as np
import pytest
from helpers import assert_near, pose

from gpu_registration.cloud.scan import Scan
from gpu_registration.ros.outputs.links import LinkChooser
from gpu_registration.sensors.messages import transform_message
from gpu_registration.sensors.receiver import Receiver
from gpu_registration.sensors.transforms import TransformTree
from gpu_registration.settings import Settings

MOUNT = pose((0.3, 0.1, 0.2), (0, 0, 180))
WHEELS = pose((7, -4, 0), (0, 0, 40))
ESTIMATE = Fields(
    stamp=1.0,
    pose=pose((1, 2, 0), (0, 0, 10)),
    map_pose=pose((-3, 5, 0), (0, 0, 100)),
    twist=np.array([10.0, 0, 0, 0, 0, 0]),
)


def add(tree, parent, child, T_parent_child, static=False):
    tree.add(transform_message(1.0, parent, child, T_parent_child).transforms[0], static)


@pytest.mark.parametrize(
    "mode, has_wheels", [("auto", False), ("auto", True), ("odom", False), ("map", True)]
)
def test_both_poses_are_true_in_the_tree_and_no_frame_gets_a_second_parent(mode, has_wheels):
    tree = TransformTree()
    add(tree, "base_link", "laser", MOUNT, static=True)
    if has_wheels:
        add(tree, "odom", "base_link", WHEELS)
    chooser = LinkChooser(tree, Settings(tf_mode=mode))
    chooser.check_pose_frame(ESTIMATE, "laser")
    for link in chooser.links(ESTIMATE, "laser"):
        assert not tree.has_parent(link.child)
        add(tree, link.parent, link.child, link.pose)
    assert chooser.pose_frame == ("odom_lidar" if has_wheels else "odom")
    assert_near(tree.lookup(chooser.pose_frame, "laser", 1.0), ESTIMATE.pose, 1e-9, 1e-5)
    assert_near(tree.lookup("map", "laser", 1.0), ESTIMATE.map_pose, 1e-9, 1e-5)


def test_a_filter_that_follows_our_pose_keeps_the_name_odom_and_wheels_that_drift_do_not():
    tree = TransformTree()
    chooser = LinkChooser(tree, Settings())
    frames = []
    for behind in (1.0, 3.0, 0.0):  # metres, at 10 m/s
        add(tree, "odom", "laser", ESTIMATE.pose @ pose((-behind, 0, 0)))
        chooser.check_pose_frame(ESTIMATE, "laser")
        frames.append(chooser.pose_frame)
    assert frames == ["odom", "odom_lidar", "odom_lidar"]


@pytest.mark.parametrize(
    "ancestry, robot",
    [
        ("laser", "laser"),
        ("laser odom map", "laser"),
        ("laser mast chassis", "chassis"),
        ("laser chassis r1/odom world", "chassis"),
        ("laser base_link base_footprint odom", "base_footprint"),
        ("laser base_link world", "base_link"),
    ],
)
def test_the_robot_is_what_the_lidar_is_mounted_on(ancestry, robot):
    receiver = Receiver(Settings())
    frames = ancestry.split()
    for child, parent in zip(frames, frames[1:], strict=False):
        add(receiver.transforms, parent, child, MOUNT)
    assert receiver.robot_in_base() is None
    receiver.attach_transforms(Scan(np.ones((9, 2)), 1.0, frame="laser"))
    T_robot_laser = np.linalg.matrix_power(MOUNT, frames.index(robot))
    assert_near(T_robot_laser @ receiver.robot_in_base(), np.eye(4), 1e-9, 1e-5)


def test_a_link_to_the_wheels_own_frame_is_not_moved_on_between_scans():
    """The wheels move the robot in it already."""
    tree = TransformTree()
    add(tree, "odom_combined", "laser", WHEELS)
    link, _ = LinkChooser(tree, Settings()).links(ESTIMATE, "laser")
    driving = Fields(at=lambda stamp: Fields(pose=ESTIMATE.pose @ pose((1, 0, 0))))
    assert (link.parent, link.child) == ("odom", "odom_combined")
    assert_near(link.predicted(driving, 1.1) @ WHEELS, ESTIMATE.pose, 1e-9, 1e-5)


@pytest.mark.parametrize("static, children", [(False, ["laser", "odom"]), (True, ["laser"])])
def test_map_to_odom_is_taken_back_from_a_node_that_has_ended(static, children):
    tree = TransformTree()
    chooser = LinkChooser(tree, Settings())
    for second in range(40):
        if second < 20:
            tree.add(transform_message(second, "map", "odom", WHEELS).transforms[0], static)
        chooser.check_foreign_correction(1.0)
        published = [link.child for link in chooser.links(ESTIMATE, "laser")]
        assert published == (["laser"] if second < 30 else children)
