import pytest

from gpu_registration import Odometry, RegistrationError
from gpu_registration.files.config import config_text, read_config
from gpu_registration.settings import Settings


def test_a_misspelt_setting_suggests_the_right_one():
    with pytest.raises(RegistrationError, match="did you mean 'loop_closure'"):
        Odometry(loop_closur=False)


@pytest.mark.parametrize(
    "name, value",
    [
        ("threads", 1.5),
        ("threads", True),
        ("stride", 0),
        ("voxel_size", "nan"),
        ("voxel_size", "0,1"),
        ("method", "magic"),
        ("deskew", "maybe"),
        ("base_frame", 3),
        ("base_frame", "odom"),
        ("min_range", 2000),
    ],
)
def test_a_bad_value_is_refused_by_name(name, value):
    with pytest.raises(RegistrationError, match=name):
        Settings.parse({name: value})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize(
    "text",
    [
        "stride: 2\r\ntf_mode: off\r\n",
        "/**:\n  ros__parameters:\n    use_sim_time: true\n    stride: 2\n    tf_mode: 'off'\n",
        "robot:\n  gpu_registration:\n    ros__parameters: {stride: 2}\n"
        "amcl:\n  ros__parameters: {alpha1: 0.2}\n"
        "/**:\n  ros__parameters: {stride: 5, tf_mode: 'off'}\n",
    ],
)
def test_plain_and_ros_files_give_the_same_settings(tmp_path, text, encoding):
    (path := tmp_path / "settings.YAML").write_bytes(text.encode(encoding))
    assert Settings.parse(read_config(path)) == Settings(stride=2, tf_mode="off")


def test_saved_settings_open_whole(tmp_path):
    settings = Settings(tf_mode="off", voxel_size=1e-5, base_frame="007", topic="yes", deskew=False)
    (path := tmp_path / "settings.yaml").write_text(config_text(settings))
    assert Settings.parse(read_config(path)) == settings
