import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from gpu_registration.cli.main import main
from gpu_registration.compute.cpu import CpuDevice
from gpu_registration.files.maps import results
from gpu_registration.files.maps.journal import Journal
from gpu_registration.sensors.laser import decode_laser
from gpu_registration.simulation import places
from gpu_registration.simulation.lidars import Lidar

settings.register_profile(
    "quick",
    max_examples=40,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    folder = Path(
        os.environ.get("GPU_REGISTRATION_DATA", Path(__file__).parents[2] / "shared/data")
    )
    if not folder.is_dir():
        pytest.skip(f"the recordings are not in {folder}; set GPU_REGISTRATION_DATA")
    return folder


@pytest.fixture(scope="session")
def cpu():
    return CpuDevice()


@pytest.fixture(scope="session")
def laser_run():
    """Twelve seconds through the simulated building, round one corner: scans and true poses."""
    lidar, times = Lidar(*places.building()), np.arange(120) / 10
    poses = lidar.route.at(times)
    return [decode_laser(lidar.laser_message(t)) for t in times], np.linalg.inv(poses[0]) @ poses


@pytest.fixture(scope="session")
def cloud_run():
    """The same for a swaying 16-beam lidar, for three seconds."""
    lidar, times = Lidar(*places.building(height=1.0, sway=0.03)), 8 + np.arange(30) / 10
    poses = lidar.route.at(times)
    return [lidar.cloud(t) for t in times], np.linalg.inv(poses[0]) @ poses


@pytest.fixture(scope="module")
def ros():
    rclpy = pytest.importorskip("rclpy")
    from gpu_registration.ros.tools.loopback import stay_on_loopback

    stay_on_loopback()
    rclpy.init(args=[], signal_handler_options=rclpy.signals.SignalHandlerOptions.NO)
    yield
    rclpy.shutdown()


@pytest.fixture(scope="module")
def scans():
    """Straight ahead at 0.12 m a scan, stamped from 1 s on."""
    lidar = Lidar(*places.building())
    return [lidar.laser_message(1 + step / 10) for step in range(70)]


@pytest.fixture
def home(tmp_path, monkeypatch):
    """That of a node named `node`, whose journal is always due. Nothing is drawn or synced."""
    monkeypatch.setenv("ROS_HOME", str(tmp_path / "ros"))
    monkeypatch.setattr(Journal, "is_due", lambda _: True)
    monkeypatch.setattr(os, "fsync", lambda _: None)
    monkeypatch.setattr(results, "_can_draw", lambda: False)
    return tmp_path / "ros/node"


@pytest.fixture
def command(capsys):
    """Runs the command line. Gives its output, or with `fails` its one line of error."""

    def run(*words, fails=False):
        status = main([str(word) for word in words])
        out, err = capsys.readouterr()
        assert status == (2 if fails else 0), err
        if fails:
            assert err.startswith("error: ") and err.count("\n") == 1, err
        return err if fails else out + err

    return run
