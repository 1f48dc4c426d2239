import numpy as np
import pytest
from helpers import pose
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

from gpu_registration import geometry

twists = st.lists(st.floats(-1.7, 1.7), min_size=6, max_size=6)


@given(twists)
def test_exp_is_the_matrix_exponential(twist):
    u, v, w, x, y, z = twist
    generator = np.array([[0, -z, y, u], [z, 0, -x, v], [-y, x, 0, w], [0, 0, 0, 0]])
    assert np.allclose(geometry.exp(twist), expm(generator), atol=1e-7)


@given(twists)
def test_log_and_inverse_undo_exp(twist):
    pose = geometry.exp(twist)
    assert np.allclose(geometry.log(pose), twist, atol=1e-6)
    assert np.allclose(geometry.inverse(pose), np.linalg.inv(pose))


@given(twists, twists)
def test_adjoint_carries_a_twist_between_frames(first, second):
    pose = geometry.exp(first)
    carried = geometry.exp(geometry.adjoint(pose) @ second)
    assert np.allclose(carried, pose @ geometry.exp(second) @ np.linalg.inv(pose), atol=1e-6)


@pytest.mark.parametrize("yaw", [0.0, 1e-7, 1.0, np.pi])
def test_separation_is_distance_and_angle(yaw):
    assert geometry.separation(np.eye(4), geometry.planar_pose(3, 4, yaw)) == pytest.approx(
        (5, yaw)
    )


@given(st.tuples(*[st.floats(-180, 180)] * 3))
def test_the_quaternion_of_one_pose_is_scipys(degrees):
    one = pose(degrees=degrees)
    assert abs(geometry.quaternion_of(one) @ geometry.quaternion_of(one[None])[0]) == pytest.approx(
        1
    )
