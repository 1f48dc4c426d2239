"""`particle_cloud`: the places where the robot may be, as AMCL shows its particles."""

from geometry_msgs.msg import Pose as PoseMessage
from geometry_msgs.msg import PoseArray
from rclpy.node import Node
from std_msgs.msg import Header

from ...mapping.mapper import Mapper
from ..convert import message_class, optional_class
from ..poses import set_pose
from ..tracked_scan import TrackedScan


class Particles:
    """Nav2's RViz layout reads its own type, with weights. Without Nav2, it is a PoseArray."""

    def __init__(self, node: Node) -> None:
        self._type = optional_class("nav2_msgs/ParticleCloud") or PoseArray
        self._publisher = node.create_publisher(self._type, "particle_cloud", 1)

    def publish(self, header: Header, mapper: Mapper, scan: TrackedScan) -> None:
        if not self._publisher.get_subscription_count():
            return
        message = self._type(header=header)
        for rival in mapper.rivals():
            pose = PoseMessage()
            set_pose(pose, scan.T_map_robot_by(rival.T_map_odom))
            if self._type is PoseArray:
                message.poses.append(pose)
            else:
                particle = message_class("nav2_msgs/Particle")(pose=pose, weight=rival.probability)
                message.particles.append(particle)
        self._publisher.publish(message)
