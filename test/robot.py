"""The other end of the node's topics, in a namespace of its own."""

import collections
import contextlib
import itertools
import os
import time
from types import SimpleNamespace as Fields

import rclpy
from helpers import pose
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from gpu_registration.ros.convert import message_class, to_ros
from gpu_registration.ros.tools.loopback import node_process
from gpu_registration.sensors.messages import (
    LASER,
    TRANSFORMS,
    header,
    pose_of,
    stamp_of,
    transform_message,
)

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
BEST_EFFORT = QoSProfile(depth=100, reliability=ReliabilityPolicy.BEST_EFFORT)
ODOM = "gpu_registration/odom"
_NUMBERS = itertools.count()


class Robot(contextlib.ExitStack):
    def __init__(self, folder, remaps=(), namespace=None, **parameters):
        super().__init__()
        self.namespace = namespace or f"/test_{os.getpid()}_{next(_NUMBERS)}"
        self.folder, self.heard, self._publishers = folder, collections.defaultdict(list), {}
        self._log = folder / f"{self.namespace[1:]}.log"
        own = [f"/{name}:={name}" for name in ("tf", "tf_static", "diagnostics", "clock")]
        remaps = [f"__ns:={self.namespace}", *own, *remaps]
        log = self.enter_context(self._log.open("w"))
        self.process = self.enter_context(node_process(folder, log, parameters, remaps))
        self.node, self._executor = (
            rclpy.create_node("robot", namespace=self.namespace),
            SingleThreadedExecutor(),
        )
        self._executor.add_node(self.node)
        self.callback(self.node.destroy_node)
        self.callback(self._executor.shutdown)
        self.listen(ODOM, "nav_msgs/Odometry")
        self.listen("diagnostics", "diagnostic_msgs/DiagnosticArray")

    @property
    def log(self):
        return self._log.read_text()

    def listen(self, topic, kind, qos=1000):
        self.node.create_subscription(message_class(kind), topic, self.heard[topic].append, qos)
        return self.heard[topic]

    def wait(self, condition, seconds=40):
        deadline = time.monotonic() + seconds
        while not (value := condition()):
            assert time.monotonic() < deadline, f"nothing came of it; the node said:\n{self.log}"
            self._executor.spin_once(timeout_sec=0.01)
        return value

    def pause(self, seconds):
        end = time.monotonic() + seconds
        self.wait(lambda: time.monotonic() > end, seconds + 5)

    def publisher(self, topic, kind, qos=100, matched=True):
        if topic not in self._publishers:
            self._publishers[topic] = made = self.node.create_publisher(
                message_class(kind), topic, qos
            )
            self.wait(
                lambda: self.heard["diagnostics"] and (made.get_subscription_count() or not matched)
            )
            self.pause(0.5)
        return self._publishers[topic]

    def send(self, topic, kind, body, qos=100):
        self.publisher(topic, kind, qos).publish(to_ros(kind, body))

    def send_transform(self, topic, stamp, parent, child, pose):
        qos = LATCHED if topic == "tf_static" else 100
        self.send(topic, TRANSFORMS, transform_message(stamp, parent, child, pose), qos)

    def track(self, bodies, topic="scan", kind=LASER, qos=100):
        """Sends each scan once the last has been answered. Gives their poses."""
        answers = []
        for body in bodies:
            self.send(topic, kind, body, qos)
            odom, stamp = self.heard[ODOM], stamp_of(body.header)
            self.wait(lambda odom=odom, stamp=stamp: odom and stamp_of(odom[-1].header) == stamp)
            answers.append(pose_in(odom[-1].pose.pose))
        return answers

    def stand_until(self, lidar, condition):
        """Sends a standing lidar's scans, at up to five times their pace."""

        def scan_and_check():
            self.track([lidar.laser_message(1 + len(self.heard[ODOM]) / 10)])
            self.pause(0.02)
            return condition()

        return self.wait(scan_and_check)

    def has_saved(self, count):
        """So many poses, in `last_run` itself. A draft has such a file too, in a subfolder."""
        paths = self.folder.rglob("last_run/trajectory.tum")
        return any(path.read_text().count("\n") == count for path in paths)

    def call(self, service):
        return self.ask(f"gpu_registration/{service}", "std_srvs/srv/Trigger")

    def ask(self, service, kind, **request):
        client = self.node.create_client(message_class(kind), service)
        self.wait(client.service_is_ready)
        self.pause(0.3)
        answer = client.call_async(message_class(kind).Request(**request))
        self.wait(answer.done)
        return answer.result()

    def status(self):
        """The next diagnostics: the message, and the figures by name."""
        self.heard["diagnostics"].clear()
        status = self.wait(lambda: self.heard["diagnostics"][1:])[-1].status[0]
        return status.message, {value.key: value.value for value in status.values}

    def says(self, words):
        """Waits until both the diagnostics and the log hold them."""
        self.wait(
            lambda: any(words in each.status[0].message for each in self.heard["diagnostics"])
        )
        return words in self.log

    def transforms(self):
        """The latest of each, by parent and child."""
        links = [link for message in self.heard["tf"] for link in message.transforms]
        return {
            (link.header.frame_id, link.child_frame_id): pose_of(
                link.transform.translation, link.transform.rotation
            )
            for link in links
        }


def pose_in(message):
    return pose_of(message.position, message.orientation)


def ahead(steps):
    return pose((0.12 * steps, 0, 0))


def changed(body, stamp=None, **fields):
    stamped = {} if stamp is None else {"header": header(stamp, body.header.frame_id)}
    return Fields(**vars(body) | stamped | fields)
