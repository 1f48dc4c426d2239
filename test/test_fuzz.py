"""Whatever comes in, what comes out is a result or one of our own errors."""

import contextlib

import numpy as np
import pytest
from helpers import carmen_text
from hypothesis import given, settings
from hypothesis import strategies as st
from test_bags import WRITERS, records
from test_files import CLEAN, write_cloud
from test_sensors import cloud, laser

from gpu_registration import Odometry, RegistrationError, ars_spectrum, read_scans, register
from gpu_registration.sensors.laser import decode_laser
from gpu_registration.sensors.ouster import Assembler
from gpu_registration.sensors.ouster_metadata import parse_metadata
from gpu_registration.sensors.ouster_packets import to_scan
from gpu_registration.sensors.point_cloud import decode_cloud
from gpu_registration.settings import METHODS
from gpu_registration.simulation import places
from gpu_registration.simulation.lidars import OS1_16_METADATA, Lidar

seeds = st.integers(0, 10**6)
EXTREMES = [0, 1e-30, 1e-6, 999, 1e6, -1e9, 1e14, 3e38, 1e300, np.inf, -np.inf, np.nan]


def damaged(data, seed):
    random, data = np.random.default_rng(seed), np.frombuffer(data, np.uint8).copy()
    places = (random.random(random.integers(1, 12)) ** 3 * len(data)).astype(int)
    data[places] = random.integers(0, 256, len(places))
    return data


def hostile(points, seed):
    random = np.random.default_rng(seed)
    points = points[:: random.choice([1, 7, 300])].astype(float)
    with np.errstate(all="ignore"):
        points *= random.choice([1, 1, 1, 1e-9, 1e2, 1e12], points.shape[1] if seed % 3 == 0 else 1)
    count = int(random.choice([0, 0.01, 0.3, 2]) * len(points))
    points.ravel()[random.integers(0, points.size, count)] = random.choice(EXTREMES, count)
    return points


@pytest.mark.parametrize(
    "name", [*WRITERS, "a.log", "a.txt", "ascii.ply", "float.ply", "binary.pcd", "a.npy"]
)
@pytest.mark.filterwarnings("ignore")
def test_damaged_files(tmp_path, name):
    path, outcomes = tmp_path / name, set()
    if name in WRITERS:
        WRITERS[name](path, records(4))
    elif name in ("a.log", "a.txt"):
        path.write_text(CLEAN if name == "a.txt" else carmen_text(Lidar(*places.building()), 4))
    else:
        write_cloud(path)
    whole = path.read_bytes()
    for seed in range(60):
        damaged(whole, seed)[: len(whole) // (1 + seed % 3)].tofile(path)
        try:
            outcomes.add(all(np.isfinite(scan.points).all() for scan in read_scans(path)))
        except RegistrationError as error:
            outcomes.add("\n" not in str(error))
    assert outcomes == {True}


@given(
    st.dictionaries(
        st.sampled_from(["height", "width", "point_step", "row_step"]),
        st.integers(0, 40) | st.integers(0, 2**32 - 1),
    ),
    seeds,
)
def test_clouds_that_lie_about_themselves(changes, seed):
    message = cloud(dict.fromkeys(["x", "y", "z", "t"], np.ones(12, "f4")))
    vars(message).update(changes, data=damaged(message.data, seed))
    with contextlib.suppress(RegistrationError):
        assert np.isfinite(decode_cloud(message).points).all()


@given(
    st.lists(st.floats(width=32), max_size=20),
    st.fixed_dictionaries(
        dict.fromkeys(
            ["angle_min", "angle_increment", "time_increment", "range_min", "range_max"],
            st.floats(width=32),
        )
    ),
)
def test_laser_scans_of_any_numbers(ranges, changes):
    with contextlib.suppress(RegistrationError):
        assert np.isfinite(decode_laser(laser(ranges, **changes), 5.0).points).all()


@pytest.mark.kernels
@given(seeds)
def test_damaged_packets_and_metadata(cpu, seed):
    packet = np.random.default_rng(seed).integers(0, 256, (16, 788), np.uint8)
    packet[:, -4:] = 255
    assembler = Assembler(parse_metadata(OS1_16_METADATA))
    for turn in assembler.add(packet.ravel(), 0.0) + assembler.flush():
        assert np.isfinite(to_scan(*turn).in_full().points).all()
    with contextlib.suppress(RegistrationError):
        text = damaged(OS1_16_METADATA.encode(), seed).tobytes().decode(errors="replace")
        assert np.isfinite(parse_metadata(text).beams).all()


@pytest.mark.kernels
@pytest.mark.parametrize("run", ["laser_run", "cloud_run"])
@given(seeds, st.sampled_from(METHODS), st.sampled_from([0, 0, 1e-5, 0.3, 1e4]))
def test_hostile_pairs(run, request, seed, method, voxel):
    points = request.getfixturevalue(run)[0][0].points[::3]
    source, target = hostile(points, seed), hostile(points, seed + seed % 2)
    with contextlib.suppress(RegistrationError):
        assert np.isfinite(register(source, target, method, voxel_size=voxel).transform).all()
    with contextlib.suppress(RegistrationError):
        assert np.isfinite(ars_spectrum(source[:300])).all()


@pytest.mark.kernels
@pytest.mark.parametrize("run", ["laser_run", "cloud_run"])
@settings(max_examples=25)
@given(seeds, st.lists(st.sampled_from([0.1, 0.1, 0, 1e-9, -5, 20, 1e12]), min_size=8, max_size=8))
def test_hostile_scans(run, request, seed, steps):
    odometry, random = Odometry(), np.random.default_rng(seed)
    for scan, stamp in zip(request.getfixturevalue(run)[0], np.cumsum(steps), strict=False):
        points = (
            hostile(scan.points, random.integers(10**6)) if random.random() < 0.5 else scan.points
        )
        times = np.resize(random.choice([0, 0.1, 1.9, random.choice(EXTREMES)], 9), len(points))
        with contextlib.suppress(RegistrationError):
            estimate = odometry.add_scan(points, stamp, times)
            assert np.isfinite([estimate.pose, estimate.map_pose]).all()
            assert np.isfinite([estimate.covariance, estimate.twist_covariance]).all()
    assert np.isfinite(odometry.trajectory().poses).all()
