"""`particle_cloud`: the places where the robot may be, as AMCL shows its particles."""

from geometry_msgs.msg import Pose as PoseMessage
from geometry_msgs.msg import PoseArray
from rclpy.node import Node
from std_msgs.msg import Header

from ...errors import InputError
from ...geometry import Pose
from ...mapping.recognition.localiser import Localiser
from ..convert import message_class
from .frames import set_pose


class Particles:
    """Nav2's RViz layout reads its own type, with weights. Without Nav2, it is a PoseArray."""

    def __init__(self, node: Node) -> None:
        try:
            self._type = message_class("nav2_msgs/ParticleCloud")
        except InputError:
            self._type = PoseArray
        self._publisher = node.create_publisher(self._type, "particle_cloud", 1)

    def publish(self, header: Header, localiser: Localiser, T_odom_base: Pose) -> None:
        if not self._publisher.get_subscription_count():
            return
        message = self._type(header=header)
        for rival in localiser.rivals():
            pose = PoseMessage()
            set_pose(pose.position, pose.orientation, rival.T_map_odom @ T_odom_base)
            if self._type is PoseArray:
                message.poses.append(pose)
            else:
                particle = message_class("nav2_msgs/Particle")(pose=pose, weight=rival.probability)
                message.particles.append(particle)
        self._publisher.publish(message)
