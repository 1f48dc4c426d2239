import dataclasses
import os

import numpy as np
import pytest
import yaml
import zstandard
from bag_writers import STORE, cdr, write_db3
from helpers import assert_near, pose
from mcap.writer import Writer as McapWriter
from rosbags.rosbag1 import Writer as Ros1Writer

from gpu_registration import RegistrationError, read_scans
from gpu_registration.sensors import messages

MOUNT = pose((0.2, 0, 0.1), (0, 0, 90))


def records(count=60, topics=("/scan",)):
    for k in range(count):
        ranges = np.random.default_rng(k).uniform(1, 5, 400)
        for topic in topics:
            yield topic, messages.LASER, k, messages.laser_scan(50 + k / 10, ranges, -1, 0.005, 10)
    yield (
        "/tf_static",
        messages.TRANSFORMS,
        count,
        messages.transform_message(0, "base", "laser", MOUNT),
    )


def write_mcap(path, rows):
    with path.open("wb") as file:
        writer, channels = McapWriter(file, chunk_size=8000), {}
        writer.start("ros2")
        for topic, kind, time, body in rows:
            if topic not in channels:
                channels[topic] = writer.register_channel(
                    topic, "cdr", writer.register_schema(kind, "ros2msg", b"")
                )
            writer.add_message(channels[topic], time, cdr(kind, body), time)
        writer.finish()


def write_ros1(path, rows, compression=None):
    writer, connections = Ros1Writer(path), {}
    writer.chunk_threshold = 8000
    if compression:
        writer.set_compression(Ros1Writer.CompressionFormat[compression])
    with writer:
        for topic, kind, time, body in rows:
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=STORE)
            writer.write(connections[topic], time, STORE.cdr_to_ros1(cdr(kind, body), kind))


WRITERS = {
    "a.db3": write_db3,
    "a.mcap": write_mcap,
    "a.bag": write_ros1,
    "bz2.bag": lambda path, rows: write_ros1(path, rows, "BZ2"),
    "LZ4.BAG": lambda path, rows: write_ros1(path, rows, "LZ4"),
}


def assert_scans(scans, count):
    assert [scan.stamp for scan in scans] == pytest.approx(50 + np.arange(count) / 10)
    ranges = np.random.default_rng(count - 1).uniform(1, 5, 400)
    assert np.allclose(np.linalg.norm(scans[-1].points, axis=1), ranges, atol=1e-5)


@pytest.mark.parametrize("name", WRITERS)
def test_a_bare_file_is_read_with_its_late_mount(tmp_path, name):
    WRITERS[name](tmp_path / name, records())
    scans = list(read_scans(tmp_path / name, base_frame="base"))
    assert_scans(scans, 60)
    assert_near(scans[0].mount, MOUNT, 1e-9, 1e-5)
    assert len(list(read_scans(tmp_path / name, stride=7))) == 9


@pytest.mark.parametrize("name", WRITERS)
def test_a_bag_that_is_cut_off_is_read_as_far_as_it_goes(tmp_path, name, caplog):
    WRITERS[name](path := tmp_path / name, records())
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    scans = list(read_scans(path))
    assert 25 < len(scans) < 60 and "cut off" in caplog.text
    assert_scans(scans, len(scans))


@pytest.mark.parametrize("version", [None, 4, 9])
@pytest.mark.parametrize("compression", ["", "file", "message"])
def test_split_and_compressed_rosbag2_of_any_version(tmp_path, version, compression):
    rows, names = list(records()), []
    for part in range(12):
        path = tmp_path / f"run_{part}.db3"
        write_db3(
            path,
            rows[5 * part : 5 * part + 5],
            zstandard.compress if compression == "message" else bytes,
        )
        if compression == "file":
            path.write_bytes(zstandard.compress(path.read_bytes()))
            path = path.rename(f"{path}.zstd")
        names.append(path.name)
    if version:
        described = {
            "rosbag2_bagfile_information": {"version": version, "relative_file_paths": names}
        }
        (tmp_path / "metadata.yaml").write_text(yaml.safe_dump(described))
    assert_scans(list(read_scans(tmp_path)), 60)


def test_several_topics_are_listed_and_one_can_be_chosen(tmp_path):
    write_mcap(path := tmp_path / "a.mcap", records(3, ("/front", "/rear")))
    for topic in ("", "/side"):
        with pytest.raises(RegistrationError, match=r"--topic: /front \(LaserScan, 3\), /rear"):
            read_scans(path, topic=topic)
    assert_scans(list(read_scans(path, topic="rear")), 3)


def test_one_damaged_message_is_skipped_and_reported(tmp_path, caplog):
    sizes = iter([None] * 59 + [40, None])
    write_db3(tmp_path / "a.db3", records(), lambda data: data[: next(sizes)])
    assert_scans(list(read_scans(tmp_path / "a.db3")), 59)
    assert "skipped 1" in caplog.text


def test_multi_echo_scans_and_clouds_are_read(tmp_path, cloud_run):
    _, _, _, echoes = next(records())
    echoes.ranges = [
        STORE.types["sensor_msgs/msg/LaserEcho"](np.float32([each, 9])) for each in echoes.ranges
    ]
    echoes.intensities, scan = [], dataclasses.replace(cloud_run[0][0], frame="lidar")
    rows = [
        ("/echoes", messages.ECHOES, 0, echoes),
        ("/points", messages.CLOUD, 1, messages.point_cloud(scan)),
    ]
    write_mcap(path := tmp_path / "a.mcap", rows)
    assert_scans(list(read_scans(path, topic="/echoes")), 1)
    (read,) = read_scans(path, topic="/points")
    assert np.allclose(read.points, scan.points) and np.allclose(read.point_times, scan.point_times)


def test_an_mcap_without_chunks_is_read_as_it_goes(tmp_path):
    """Only what has been asked for is read: so a file that is cut meanwhile ends early."""
    with (path := tmp_path / "fast.mcap").open("wb") as file:
        writer = McapWriter(file, use_chunking=False)
        writer.start("ros2")
        channel = writer.register_channel(
            "/scan", "cdr", writer.register_schema(messages.LASER, "ros2msg", b"")
        )
        for _, kind, time, body in list(records(500))[:-1]:
            writer.add_message(channel, time, cdr(kind, body), time)
        writer.finish()
    scans = read_scans(path)
    assert next(scans).stamp == 50
    os.truncate(path, path.stat().st_size // 2)
    assert 200 < len(list(scans)) < 300
