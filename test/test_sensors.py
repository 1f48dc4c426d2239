import math
from types import SimpleNamespace as Fields

import numpy as np
import pytest
from helpers import assert_near, pose
from hypothesis import given
from hypothesis import strategies as st

from gpu_registration import RegistrationError
from gpu_registration.sensors import messages
from gpu_registration.sensors.laser import decode_echoes, decode_laser
from gpu_registration.sensors.point_cloud import decode_cloud
from gpu_registration.sensors.transforms import MissingTransform, TransformTree

CODES = {"i2": 3, "i4": 5, "u4": 6, "f4": 7, "f8": 8}
STAMP = 1_700_000_000.25


def laser(ranges, first=0.0, step=math.pi / 2, **changes):
    message = messages.laser_scan(5.0, np.array(ranges), first, step, 10.0, 0.01)
    return Fields(**vars(message) | changes)


def cloud(columns, order="<", gap=0, height=1, row_gap=0):
    offsets = np.cumsum([0] + [values.itemsize + gap for values in columns.values()]).tolist()
    formats = [order + values.dtype.str[1:] for values in columns.values()]
    layout = {
        "names": list(columns),
        "formats": formats,
        "offsets": offsets[:-1],
        "itemsize": offsets[-1],
    }
    table = np.zeros(len(next(iter(columns.values()))), np.dtype(layout))
    for name, values in columns.items():
        table[name] = values
    rows = [row.tobytes() + bytes(row_gap) for row in table.reshape(height, -1)]
    fields = [
        Fields(name=n, offset=o, datatype=CODES[f[1:]], count=1)
        for n, o, f in zip(columns, offsets, formats, strict=False)
    ]
    return Fields(
        header=messages.header(STAMP, "/lidar"),
        height=height,
        width=len(table) // height,
        fields=fields,
        is_bigendian=order == ">",
        point_step=offsets[-1],
        row_step=len(rows[0]),
        data=b"".join(rows),
    )


def test_beams_follow_the_increments_sign_and_not_angle_max():
    scan = decode_laser(laser([1, 2, 3], math.pi / 2, -math.pi / 2, angle_max=9.0))
    assert np.allclose(scan.points, [(0, 1), (2, 0), (0, -3)], atol=1e-6)
    assert np.allclose(scan.point_times, [0, 0.01, 0.02])


def test_every_code_for_no_return_is_dropped_and_only_infinity_may_clear():
    message = laser([0, np.nan, np.inf, -np.inf, 11, -1, 0.05, 2], range_min=0.1)
    assert len(decode_laser(message).points) == 1 and decode_laser(message).clear_to is None
    assert np.allclose(decode_laser(message, clear_range=3).clear_to, [(-3, 0)], atol=1e-6)


def test_the_first_echo_is_taken():
    echoes = [Fields(echoes=each) for each in ([1.0, 4.0], [], [2.0])]
    assert np.allclose(
        decode_echoes(Fields(**vars(laser([])) | {"ranges": echoes})).points,
        [(1, 0), (-2, 0)],
        atol=1e-6,
    )


@given(
    st.permutations(["x", "y", "z", "ring"]),
    st.sampled_from(["i2", "i4", "f4", "f8"]),
    st.sampled_from("<>"),
    st.integers(0, 3),
    st.sampled_from([1, 2, 6]),
    st.integers(0, 9),
)
def test_any_cloud_layout_gives_the_same_points(names, kind, order, gap, height, row_gap):
    values = dict(zip(["x", "y", "z", "ring"], np.arange(-20, 28).reshape(4, 12), strict=True))
    scan = decode_cloud(
        cloud({name: values[name].astype(kind) for name in names}, order, gap, height, row_gap)
    )
    assert np.array_equal(scan.points, np.column_stack([values[axis] for axis in "xyz"]))
    assert (scan.stamp, scan.frame, scan.point_times) == (STAMP, "lidar", None)


SECONDS = np.linspace(0, 0.099, 12)


@pytest.mark.parametrize(
    "name, values, expected",
    [
        pytest.param("t", (SECONDS * 1e9).astype("u4"), SECONDS, id="ouster"),
        pytest.param("time", (SECONDS - 0.099).astype("f4"), SECONDS - 0.099, id="velodyne"),
        pytest.param("timestamp", (STAMP + SECONDS) * 1e9, SECONDS, id="livox"),
        pytest.param("timestamp", STAMP + SECONDS, SECONDS, id="hesai"),
        pytest.param("timestamp", STAMP + SECONDS - 0.099, SECONDS - 0.099, id="robosense"),
        pytest.param("time_stamp", (SECONDS * 1e9).astype("u4"), SECONDS, id="nebula"),
        pytest.param("timestamp", 500 + SECONDS, SECONDS, id="another clock"),
        pytest.param("time", (SECONDS * 1e3).astype("f4"), SECONDS, id="milliseconds"),
        pytest.param("t", np.zeros(12, "u4"), None, id="all equal"),
        pytest.param("timestamp", (STAMP + SECONDS).astype("f4"), None, id="rounded away"),
    ],
)
def test_each_drivers_point_times_become_seconds_after_the_stamp(name, values, expected):
    x = np.array([1.0] * 5 + [np.nan, 0] + [1.0] * 5, "f4")
    scan = decode_cloud(cloud({"x": x, "y": x, "z": x, name: values}))
    assert len(scan.points) == 10
    assert (
        scan.point_times is None
        if expected is None
        else np.allclose(scan.point_times, expected[x == 1], atol=1e-6)
    )


@pytest.mark.parametrize(
    "changes, cause",
    [
        ({"fields": []}, "needs fields x, y and z"),
        ({"data": bytes(20)}, "20 bytes, fewer than the 144"),
        ({"point_step": 6}, "outside its point_step"),
        ({"width": 1 << 31}, "limit"),
    ],
)
def test_a_broken_cloud_is_named(changes, cause):
    message = cloud(dict.fromkeys("xyz", np.ones(12, "f4")))
    with pytest.raises(RegistrationError, match=cause):
        decode_cloud(Fields(**vars(message) | changes))


def link(stamp, parent, child, matrix):
    return messages.transform_message(stamp, parent, child, matrix).transforms[0]


def test_transforms_chain_interpolate_and_say_what_is_missing():
    tree, mount = TransformTree(), pose((0.2, 0, 0.3), (180, 0, 0))
    tree.add(link(0, "/base", "laser", mount), static=True)
    tree.add(link(1, "base", "laser", np.eye(4)), static=False)  # /tf_static holds
    for stamp in (10, 12):
        tree.add(link(stamp, "odom", "base", pose((stamp, 0, 0))), static=False)
    assert_near(tree.lookup("odom", "laser", 11.5), pose((11.5, 0, 0)) @ mount, 1e-9, 1e-5)
    assert_near(tree.lookup("laser", "base", 99), np.linalg.inv(mount), 1e-9, 1e-5)
    with pytest.raises(MissingTransform, match=r"covers 10\.00 to 12\.00 s"):
        tree.lookup("odom", "laser", 50)
    with pytest.raises(MissingTransform, match="links camera to laser; TF has base, laser, odom"):
        tree.lookup("camera", "laser", 11)


def test_a_cycle_or_a_nan_in_tf_does_no_harm():
    tree = TransformTree()
    for parent, child, x in (("a", "b", 1), ("b", "a", -1), ("a", "b", np.nan)):
        tree.add(link(0, parent, child, pose((x, 0, 0))), static=True)
    assert tree.lookup("a", "b", 0)[0, 3] == pytest.approx(1)
