"""Bags written by other libraries than the code under test."""

import sqlite3
import struct
from types import SimpleNamespace as Fields

import numpy as np
from rosbags.typesys import Stores, get_typestore

from gpu_registration.sensors import messages

CDR_HEADER = b"\0\1\0\0"  # little-endian
STORE = get_typestore(Stores.ROS2_HUMBLE)
DEFINITIONS = getattr(STORE, "fielddefs", None) or STORE.FIELDDEFS  # as ouster-sdk's rosbags has it


def typed(kind, body):
    """A plain message as one of rosbags' own, whose writers are the independent side here."""
    values = {}
    for name, (node, detail) in DEFINITIONS[kind][1]:
        value = getattr(body, name, 0.0 if node == 1 else np.zeros(0, np.float32))
        if node == 2:
            value = typed(detail, value)
        elif node == 4 and detail[0][0] == 2:
            value = [typed(detail[0][1], each) for each in value]
        values[name] = value
    return STORE.types[kind](**values)


def cdr(kind, body):
    return body if isinstance(body, bytes) else bytes(STORE.serialize_cdr(typed(kind, body), kind))


def packet_bytes(packet):
    """An Ouster's PacketMsg, which rosbags does not know."""
    return CDR_HEADER + struct.pack("<I", len(packet)) + bytes(packet)


def velodyne_bytes(stamp, packets):
    """A VelodyneScan of packets with their stamps. CDR pads each to a multiple of four."""

    def time(seconds):
        return struct.pack("<iI", *divmod(round(seconds * 1e9), 10**9))

    header = CDR_HEADER + time(stamp) + struct.pack("<I4sI", 4, b"vlp", len(packets))
    return header + b"\0\0".join(time(seconds) + data for seconds, data in packets)


def odometry_message(stamp, pose, child="base_link"):
    """With a pose and no twist."""
    (link,) = messages.transform_message(stamp, "odom", child, pose).transforms
    zero, unknown = Fields(x=0.0, y=0.0, z=0.0), np.zeros(36)
    where = Fields(position=link.transform.translation, orientation=link.transform.rotation)
    return Fields(
        header=link.header,
        child_frame_id=child,
        pose=Fields(pose=where, covariance=unknown),
        twist=Fields(twist=Fields(linear=zero, angular=zero), covariance=unknown),
    )


def write_db3(path, rows, pack=bytes):
    database, topics = sqlite3.connect(path), {}
    database.execute("CREATE TABLE topics(id INTEGER PRIMARY KEY, name TEXT, type TEXT)")
    database.execute(
        "CREATE TABLE messages(id INTEGER PRIMARY KEY, topic_id INT, timestamp INT, data BLOB)"
    )
    for topic, kind, time, body in rows:
        if topic not in topics:
            topics[topic] = database.execute(
                "INSERT INTO topics VALUES(NULL, ?, ?)", (topic, kind)
            ).lastrowid
        database.execute(
            "INSERT INTO messages VALUES(NULL, ?, ?, ?)",
            (topics[topic], time, pack(cdr(kind, body))),
        )
    database.commit()
    database.close()
