"""What releases 1 (commit 4e04069) and 2 (a31d71a) gave their users. These lists only grow."""

import inspect
import itertools
import json
import re
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
import yaml
from helpers import assert_near, carmen_text, read_tum
from scipy.spatial import KDTree

import gpu_registration
from gpu_registration import Odometry, ars_spectrum, read_scans, register
from gpu_registration.cli.main import main
from gpu_registration.files.config import read_config
from gpu_registration.sensors.laser import decode_laser
from gpu_registration.sensors.topics import USUAL_LIDARS
from gpu_registration.settings import DECLARATIONS, Settings
from gpu_registration.simulation import places
from gpu_registration.simulation.imu import Imu
from gpu_registration.simulation.lidars import Lidar

ROOT = Path(__file__).parents[1]
FLAGS = {
    "run": "--out --topic --config --set",
    "register": "--method --initial --json --plot --config --set",
    "survey": "--out --poses --reference --control --config --set",
    "evaluate": "--length --stride --json",
    "play": "--topic --rate --clock --wait --ros-args --config --set",
    "demo": "--out --place --offline",
    "doctor": "--compile --benchmark",
}
SETTINGS = {
    "method": ("auto", "ars", "icp", "icp-plane", "gicp", "nicp", "region-features"),
    "device": ("auto", "cpu", "cuda"),
    "point_time_unit": ("auto", "s", "ms", "us", "ns"),
    "file_unit": ("auto", "m", "cm", "mm", "ft", "us-ft"),
    "map_mode": ("localise", "extend"),
    "transform_tolerance": (0.0, 60.0),
    "packet_stamps": ("auto", "sensor", "arrival"),
    "tf_mode": ("auto", "odom", "inverted", "map", "off"),
    "threads": (0, 256),
    "max_iterations": (1, 10_000),
    "stride": (1, 10_000),
    "trim": (0.0, 0.9),
    **dict.fromkeys(("voxel_size", "region_radius", "map_resolution", "clear_range"), (0.0, 1e4)),
    **dict.fromkeys(("min_range", "min_obstacle_height", "max_obstacle_height"), (0.0, 2.0)),
    "max_range": (1.0, 1e4),
    **dict.fromkeys(("deskew", "wheel_odometry", "loop_closure", "reliable"), (True, False)),
    **dict.fromkeys(("subsample", "remove_vegetation", "imu"), (True, False)),
    **dict.fromkeys(("base_frame", "ouster_metadata", "topic", "imu_topic", "map"), ("", "name")),
    **dict.fromkeys(("odom_frame", "map_frame", "map_folder"), ("name",)),
}
SUMMARY = (
    "scans lost recoveries deskewed loop_closures device path_length seconds "
    "degenerate unjoined_pieces wheel_steps wheel_glitches point_times_reversed doubts"
)
IMU_SUMMARY = (
    "status samples scans_predicted gyro_unit accel_unit mount_from time_offset mount_rpy_deg "
    "gyro_bias accel_bias"
)
DIAGNOSTICS = (
    "device scans lost recoveries loop_closures dropped missing late rejected tf latency_ms "
    "overlap degenerate degenerate_scans unjoined_pieces wheel_steps wheel_glitches "
    "point_times_reversed localised"
)


def test_the_functions_take_what_they_took():
    assert {"Odometry", "RegistrationError", "ars_spectrum", "read_scans", "register"} <= set(
        gpu_registration.__all__
    )
    for function, positional, named in (
        (register, "source target method initial", "settings"),
        (ars_spectrum, "points sigma order", ""),
        (read_scans, "path", "settings"),
        (Odometry, "", "settings"),
        (Odometry().add_scan, "points stamp point_times", "mount wheel_pose frame"),
        (Odometry().add_imu, "stamp gyro accel mount", ""),
        (Odometry().save, "folder", ""),
    ):
        names = list(inspect.signature(function).parameters)
        assert names[: len(positional.split())] == positional.split()
        assert set(named.split()) <= set(names)


def test_the_results_have_the_fields_that_they_had(tmp_path):
    (log := tmp_path / "a.log").write_text(carmen_text(Lidar(*places.building()), 3))
    scans, odometry = list(read_scans(log, base_frame="base", wheel_odometry=True)), Odometry()
    estimate = [odometry.add_scan(scan.points, scan.stamp) for scan in scans][-1]
    result = register(scans[1].points, scans[0].points)
    shapes = {(4, 4): [estimate.pose, estimate.map_pose, result.transform]}
    shapes[4, 4] += [scans[0].mount, scans[0].wheel_pose]
    shapes[6, 6] = [estimate.covariance, estimate.twist_covariance, result.covariance]
    assert all(each.shape == shape for shape, arrays in shapes.items() for each in arrays)
    assert (estimate.twist.shape, estimate.stamp) == ((6,), scans[-1].stamp)
    flags = estimate.lost, estimate.recovered, estimate.degenerate, result.converged
    assert [type(flag) for flag in (*flags, estimate.localised)] == [bool] * 5
    assert 0.5 < estimate.overlap <= 1 and 0.5 < result.overlap <= 1 and result.rmse < 0.05
    assert (result.reason, scans[0].frame, scans[0].point_times) == ("", "laser", None)
    assert result.iterations > 0
    stamps, poses, lost = trajectory = odometry.trajectory()
    assert trajectory._fields == ("stamps", "poses", "lost")
    assert (stamps.shape, poses.shape, lost.dtype) == ((3,), (3, 4, 4), bool)


@pytest.mark.parametrize("name", FLAGS)
def test_the_commands_keep_their_flags(name, capsys):
    with pytest.raises(SystemExit):
        main([name, "--help"])
    assert set(FLAGS[name].split()) <= set(re.findall(r"--[a-z-]+", capsys.readouterr().out))


@pytest.mark.parametrize("name", SETTINGS)
def test_the_settings_keep_their_types_and_values(name):
    for value in SETTINGS[name]:
        assert getattr(Settings.parse({name: value}), name) == value
        assert type(DECLARATIONS[name].default) is type(value)


def test_the_launch_files_keep_their_arguments():
    shared = (ROOT / "gpu_registration/ros/launching.py").read_text()
    common = "topic base_frame ouster_metadata params_file namespace use_sim_time rviz map map_mode"
    for name, own in (("robot", ""), ("os1_16", ""), ("bag", "bag rate")):
        text = shared + (ROOT / f"launch/{name}.launch.py").read_text()
        assert set(f"{common} {own}".split()) <= set(re.findall(r'"(\w+)"', text))


def test_the_node_keeps_its_topics_services_and_diagnostics(tmp_path):
    rclpy = pytest.importorskip("rclpy")
    from robot import Robot

    from gpu_registration.ros.tools.loopback import stay_on_loopback

    lidar, odometry = Lidar(*places.building()), Odometry()
    for stamp in np.arange(10, 20) / 10:
        odometry.add_scan(decode_laser(lidar.laser_message(stamp)).points, stamp)
    odometry.save(tmp_path / "saved")
    stay_on_loopback()
    rclpy.init(args=[], signal_handler_options=rclpy.signals.SignalHandlerOptions.NO)
    try:
        with Robot(tmp_path, map=str(tmp_path / "saved")) as robot:
            robot.track([lidar.laser_message(1.0)])
            figures, graph, here = robot.status()[1], robot.node, robot.namespace
            found = [
                {name.removeprefix(f"{here}/"): kinds[0].split("/")[-1] for name, kinds in listed}
                for listed in (
                    graph.get_subscriber_names_and_types_by_node("gpu_registration", here),
                    graph.get_publisher_names_and_types_by_node("gpu_registration", here),
                    graph.get_service_names_and_types_by_node("gpu_registration", here),
                )
            ]
    finally:
        rclpy.shutdown()
    released = (
        "scan=LaserScan echoes=MultiEchoLaserScan points=PointCloud2 lidar_packets=PacketMsg "
        "metadata=String tf=TFMessage tf_static=TFMessage initialpose=PoseWithCovarianceStamped",
        "~/odom=Odometry map=OccupancyGrid ~/path=Path ~/aligned_points=PointCloud2 "
        "~/cloud_map=PointCloud2 tf=TFMessage diagnostics=DiagnosticArray "
        "amcl_pose=PoseWithCovarianceStamped",
        "~/reset=Trigger ~/save_map=Trigger reinitialize_global_localization=Empty",
    )
    for ours, text in zip(found, released, strict=True):
        names = text.replace("~", "gpu_registration").split()
        assert dict(each.split("=") for each in names).items() <= ours.items()
    assert set(DIAGNOSTICS.split()) <= set(figures)
    # These are subscribed to only once someone publishes them.
    assert {"livox/lidar", "velodyne_packets"} <= set(USUAL_LIDARS.values())


def test_the_summary_says_what_it_said_of_an_imu(tmp_path):
    lidar, odometry = Lidar(*places.hand_held()), Odometry()
    imu = Imu(lidar.route, rate=200)
    for stamp in 1 + np.arange(30) / 10:
        for sample in imu.samples(stamp, stamp + 0.1):
            odometry.add_imu(sample.stamp, sample.values[:3], sample.values[3:])
        scan = lidar.cloud(stamp)
        odometry.add_scan(scan.points, scan.stamp, scan.point_times)
    odometry.save(tmp_path)
    found = json.loads((tmp_path / "summary.json").read_text())["imu"]
    assert set(IMU_SUMMARY.split()) <= set(found)
    assert found["status"] == "fused"


@pytest.mark.parametrize(
    "name, recording, metres",
    [
        ("4e04069/00-16beam", "kitti/00-16beam", 0.3),
        ("4e04069/urg-with-wheels", "bags/urg-with-wheels.bag", 0.3),
        ("a31d71a/00-16beam", "kitti/00-16beam", 0.3),
        ("a31d71a/urg-with-wheels", "bags/urg-with-wheels.bag", 0.3),
    ],
)
def test_stored_results_open_and_their_settings_repeat_the_run(
    command, data, tmp_path, name, recording, metres
):
    saved = data / "saved" / name
    command("run", data / recording, "--config", saved / "settings.yaml", "--out", tmp_path)
    assert {path.name for path in saved.iterdir()} <= {path.name for path in tmp_path.iterdir()}
    for file in ("settings.yaml", "map.yaml"):
        then, now = (read_config(folder / file) for folder in (saved, tmp_path))
        assert then.keys() <= now.keys() and (file == "map.yaml" or then.items() <= now.items())
    assert set(SUMMARY.split()) <= set(json.loads((tmp_path / "summary.json").read_text()))
    then, now = (folder / "trajectory.tum" for folder in (saved, tmp_path))
    assert np.array_equal(read_tum(then)[0], read_tum(now)[0])
    if name == "4e04069/urg-with-wheels":
        # These settings leave out the wheels, and that release slid by 0.7 m in the corridor. So
        # the laser alone is held to the path that the wheels bear out.
        then = data / "saved/a31d71a/urg-with-wheels/trajectory.tum"
    assert json.loads(command("evaluate", then, now, "--json"))["worst_m"] < metres
    assert_near(read_tum(now)[1][-1], read_tum(then)[1][-1], metres, 3)


def occupied_places(folder):
    """The centres of a saved grid's occupied cells, read without the code under test."""
    description = yaml.safe_load((folder / "map.yaml").read_text())
    image = matplotlib.image.imread(folder / description["image"])
    rows, columns = np.nonzero(image[::-1] == 0)
    cells = np.column_stack([columns, rows]) + 0.5
    return cells * description["resolution"] + description["origin"][:2]


@pytest.mark.parametrize(
    "name, recording, scans",
    [
        ("00-16beam", "kitti/00-16beam", 40),
        ("fr079-killed", "laser/fr079.clf.bz2", 200),
        ("urg-extended", "bags/urg-with-wheels.bag", 962),
        ("urg-with-wheels", "bags/urg-with-wheels.bag", 962),
    ],
)
def test_maps_of_release_2_open_whole_and_the_robot_is_found_where_it_was(
    data, tmp_path, name, recording, scans
):
    saved = data / "saved/a31d71a" / name
    assert Settings.parse(read_config(saved / "settings.yaml")).map_mode in ("localise", "extend")
    odometry = Odometry(map=str(saved), map_mode="extend")
    for scan in itertools.islice(read_scans(data / recording), scans):
        estimate = odometry.add_scan(
            scan.points, scan.stamp, scan.point_times, wheel_pose=scan.wheel_pose
        )
    stamps, poses = read_tum(saved / "trajectory.tum")
    assert estimate.localised
    assert_near(estimate.map_pose, poses[np.abs(stamps - estimate.stamp).argmin()], 0.3, 3)
    if (saved / "map.yaml").exists():
        odometry.save(tmp_path)
        distances, _ = KDTree(occupied_places(tmp_path)).query(occupied_places(saved))
        assert np.mean(distances < 0.3) > 0.97
