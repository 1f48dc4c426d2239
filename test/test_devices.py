"""What can be known of the devices without running CUDA. The rest is in gpu/."""

import importlib.util
import logging
import os
import platform
import subprocess
import sys

import numpy as np
import pytest
from helpers import assert_near, pose
from hypothesis import given
from hypothesis import strategies as st

from gpu_registration import RegistrationError, register
from gpu_registration.compute import catalogue, nvrtc, selection
from gpu_registration.compute.cpu import CpuDevice
from gpu_registration.compute.device import Device, Downsampling
from gpu_registration.errors import DeviceError
from gpu_registration.pipeline.pipeline import Pipeline
from gpu_registration.settings import Settings

needs_cupy = pytest.mark.skipif(
    not importlib.util.find_spec("cupy"), reason="CuPy is not installed"
)


@needs_cupy
@pytest.mark.slow
@pytest.mark.parametrize("architecture", ["sm_72", "sm_87", "sm_120"])
def test_every_kernel_compiles_and_none_spills_on_a_jetson_orin(architecture):
    kernels = nvrtc.compile_for(architecture)
    assert set(kernels) > set(catalogue.kernels()) and all(
        each.registers for each in kernels.values()
    )
    assert architecture != "sm_87" or not any(each.spilled_bytes for each in kernels.values())


@pytest.mark.kernels
@given(st.integers(0, 3000), st.sampled_from([0.0, 0.9]), st.booleans())
def test_the_two_forms_of_thinning_are_equal(cpu, count, coarse, is_timed):
    points = np.random.default_rng(count).normal(0, 3, (count, 3)).astype("f4")
    points[::50], times = np.nan, np.arange(count * is_timed, dtype="f4")
    how = Downsampling(0.25, coarse, 0.5, 6.0, pose((1, 2, 3), (10, 20, 30)))
    (ours, our_times, ends), theirs = (
        cpu.downsampled(points, times, how),
        Device.downsampled(cpu, points, times, how),
    )
    assert ends == theirs[2] and np.allclose(ours[: ends[1]], theirs[0][: ends[1]], atol=1e-5)
    assert np.array_equal(our_times[: ends[1]], theirs[1][: ends[1]])


@pytest.fixture
def timings(monkeypatch):
    """A stand-in for a GPU, and the seconds that each device is to be measured at."""
    card, seconds = CpuDevice(), {}
    card.name = card.description = "cuda"
    monkeypatch.setattr(selection, "checked_gpu", lambda: card)
    monkeypatch.setattr(
        selection, "timed", lambda trial, device: (trial(device), seconds[device.name])[1]
    )
    monkeypatch.setattr(selection, "_winners", {})
    selection.open_device.cache_clear()
    yield seconds
    selection.open_device.cache_clear()


def test_auto_takes_the_faster_device_for_each_size_of_work(timings, laser_run, cloud_run, caplog):
    def device_for(scan, device="auto"):
        pipeline = Pipeline(Settings(device=device))
        assert not pipeline.add(scan).lost and pipeline.mapper.device.name == pipeline.device.name
        return pipeline.device.name

    caplog.set_level(logging.INFO)
    timings.update(cpu=0.001, cuda=0.002)
    assert device_for(laser_run[0][0]) == "cpu" and "1.00 ms on the CPU and 2.00 ms" in caplog.text
    timings.update(cpu=0.003)
    assert [device_for(run[0][0]) for run in (laser_run, cloud_run)] == ["cpu", "cuda"]
    assert device_for(laser_run[0][0], "cuda") == "cuda"
    timings.update(cpu=0.001)
    register(cloud_run[0][0].points, cloud_run[0][1].points, "gicp")
    assert caplog.text.count("so the CPU is taken") == 2


@needs_cupy
def test_asking_for_a_gpu_that_is_not_there_names_cause_and_remedy(monkeypatch):
    def no_driver():
        raise DeviceError("cudaErrorInsufficientDriver")

    monkeypatch.setattr(selection, "CudaDevice", no_driver)
    with pytest.raises(RegistrationError, match=r"InsufficientDriver.*update the NVIDIA driver"):
        selection.checked_gpu()


@pytest.mark.skipif(platform.machine() != "x86_64", reason="there is one instruction set")
def test_each_instruction_set_gives_the_same_pose(cloud_run, tmp_path):
    np.savez(pair := tmp_path / "pair.npz", cloud_run[0][3].points, cloud_run[0][0].points)
    script = (
        "import sys, numpy, gpu_registration as g; pair = numpy.load(sys.argv[1]).values();"
        "print(*g.register(*pair, 'region-features', device='cpu').transform.ravel())"
    )
    expected = register(*np.load(pair).values(), "region-features").transform
    for level in ("baseline", "avx2"):
        printed = subprocess.check_output(
            [sys.executable, "-c", script, pair],
            env=os.environ | {"GPU_REGISTRATION_VECTORS": level},
        )
        assert_near(np.array(printed.split(), float).reshape(4, 4), expected, 5e-3, 0.05)
