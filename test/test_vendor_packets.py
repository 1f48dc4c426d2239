"""Raw packets that need more than their own bytes: an HDL-64E's, and a newer Ouster's IMU."""

import struct
from pathlib import Path

import numpy as np
import pytest
import yaml
from bag_writers import CDR_HEADER, packet_bytes, velodyne_bytes, write_db3

from gpu_registration import RegistrationError, read_scans
from gpu_registration.cloud.scan import ImuSample
from gpu_registration.files.recordings.opening import open_recording
from gpu_registration.sensors import messages
from gpu_registration.sensors.messages import IMU, PACKET, TEXT, VELODYNE
from gpu_registration.settings import Settings
from gpu_registration.simulation import places
from gpu_registration.simulation.lidars import OS1_16_METADATA, Lidar


def hdl64e_packet(number):
    """Six firings of the upper and the lower block, with every return at 10 m."""
    returns = struct.pack("<HB", 5000, 100) * 32
    blocks = [
        flag + struct.pack("<H", 17 * (6 * number + firing)) + returns
        for firing in range(6)
        for flag in (b"\xff\xee", b"\xff\xdd")
    ]
    return b"".join(blocks) + struct.pack("<I", 288 * number) + b"H\x00"


def test_an_hdl_64e_is_decoded_with_the_model_and_the_calibration_that_are_set(tmp_path):
    library = pytest.importorskip("velodyne_decoder")
    calibration = Path(library.__file__).with_name("calibrations") / "HDL-64E_S3-VeloView.yml"
    packets = [(5 + 288e-6 * k, hdl64e_packet(k)) for k in range(348)]
    bag = tmp_path / "a.db3"
    write_db3(bag, [("/velodyne_packets", VELODYNE, 0, velodyne_bytes(5.0, packets))])

    for settings in ({}, {"velodyne_model": "HDL64E_S3"}):
        with pytest.raises(RegistrationError, match="set velodyne_model and velodyne_calibration"):
            list(read_scans(bag, **settings))
    with pytest.raises(RegistrationError, match=r"cannot read the calibration .*none\.yml"):
        list(read_scans(bag, velodyne_calibration=tmp_path / "none.yml"))

    (scan,) = read_scans(bag, velodyne_model="HDL64E_S3", velodyne_calibration=calibration)
    lasers = yaml.safe_load(calibration.read_text())["lasers"]
    heights = [
        (10 + each["dist_correction"]) * np.sin(each["vert_correction"])
        + each["vert_offset_correction"]
        for each in lasers
    ]
    assert len(scan.points) == 348 * 6 * 64
    assert np.sort(scan.points[:64, 2]) == pytest.approx(np.sort(heights), abs=0.03)


@pytest.mark.parametrize("size, rate", [(48, 0.0), (452, 0.5)])
def test_an_ousters_imu_packets_are_preferred_only_if_they_can_be_decoded(tmp_path, size, rate):
    """A legacy packet has 48 bytes. The packets say 0 rad/s, and the Imu topic 0.5."""
    lidar = Lidar(*places.building(height=1.0))
    metadata = OS1_16_METADATA.encode() + b"\0"
    rows = [("/os/metadata", TEXT, 0, CDR_HEADER + struct.pack("<I", len(metadata)) + metadata)]
    for step in range(3):
        for time, packet in lidar.packets(1 + step / 10):
            received = round(time * 1e9)
            sample = ImuSample(time, (0.5, 0.0, 0.0, 0.0, 0.0, 9.8), None)
            imu_packet = bytes(size)
            rows.append(("/os/lidar_packets", PACKET, received, packet_bytes(packet.buf)))
            rows.append(("/os/imu_packets", PACKET, received, packet_bytes(imu_packet)))
            rows.append(("/os/imu", IMU, received, whole_imu_message(sample)))
    write_db3(tmp_path / "a.db3", rows)
    readings = open_recording(tmp_path / "a.db3", Settings()).readings()
    assert {each.values[0] for each in readings if isinstance(each, ImuSample)} == {rate}


def whole_imu_message(sample):
    message = messages.imu_message(sample, "os_imu")
    message.orientation = message.linear_acceleration
    message.angular_velocity_covariance = message.linear_acceleration_covariance = np.zeros(9)
    return message
