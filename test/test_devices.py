"""The CUDA path, on a real GPU where there is one and else in the emulation."""

import functools
import importlib.util
import inspect
import logging
import os
import platform
import re
import subprocess
import sys

import numpy as np
import pytest
from emulation import cupy_on_host
from helpers import assert_near, follow, poses_of

from gpu_registration import RegistrationError, register
from gpu_registration.compute import catalogue, cuda, cuda_source, nvrtc
from gpu_registration.compute.selection import checked_gpu, open_device
from gpu_registration.mapping.occupancy import OCCUPIED
from gpu_registration.odometry.pipeline import Pipeline
from gpu_registration.settings import METHODS, Settings

needs_cupy = pytest.mark.skipif(
    not importlib.util.find_spec("cupy"), reason="CuPy is not installed"
)


@functools.cache
def has_gpu():
    return bool(importlib.util.find_spec("cupy")) and importlib.import_module("cupy").is_available()


@pytest.fixture
def gpu(request):
    if not has_gpu():
        request.getfixturevalue("emulated")
    return open_device("cuda")


@needs_cupy
@pytest.mark.parametrize("architecture", ["sm_72", "sm_75", "sm_87", "sm_89", "sm_120"])
def test_every_kernel_compiles_and_none_spills_on_a_jetson_orin(architecture):
    kernels = nvrtc.compile_for(architecture)
    assert set(kernels) > set(catalogue.kernels()) and all(
        each.registers for each in kernels.values()
    )
    assert architecture != "sm_87" or not any(each.spilled_bytes for each in kernels.values())


@needs_cupy
def test_the_emulation_offers_only_what_cupy_has():
    import cupy

    for ours, theirs in (
        (cupy_on_host.ndarray, cupy.ndarray),
        (cupy_on_host.RawModule, cupy.RawModule),
        (cupy_on_host.cuda.runtime, cupy.cuda.runtime),
    ):
        assert {name for name in vars(ours) if name[0] != "_"} <= set(dir(theirs))
    assert hasattr(cupy.cuda.MemoryPointer, "memset_async")
    assert list(inspect.signature(cupy.empty).parameters)[:2] == ["shape", "dtype"]


@pytest.mark.slow
def test_doctor_finds_that_every_kernel_agrees(gpu, command):
    assert len(re.findall(r"\d  agrees", command("doctor"))) == len(catalogue.kernels())


@pytest.mark.parametrize("count", [0, 1, 255, 5000, 100_003])
def test_prefix_sums_and_reductions_of_any_length(gpu, count):
    values = np.random.default_rng(count).integers(0, 3, count)
    on_device = gpu.upload(values, np.int32)
    assert gpu.download(gpu.prefix_sum(on_device)).tolist() == [0, *np.cumsum(values)]
    assert gpu.reduce("count_voxels", count, on_device, 2) == [np.sum(values == 2)]


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_every_method_agrees_with_the_cpu(gpu, cloud_run, method):
    pair = cloud_run[0][3].points, cloud_run[0][0].points
    ours, expected = (
        register(*pair, method, device=name, voxel_size=0.25) for name in ("cuda", "cpu")
    )
    assert ours.converged == expected.converged and ours.overlap > 0.5
    assert_near(ours.transform, expected.transform, 2e-3, 0.02)


@pytest.mark.parametrize("run", ["laser_run", "cloud_run"])
def test_odometry_agrees_with_the_cpu(gpu, request, run):
    scans = request.getfixturevalue(run)[0][:10]
    assert_near(*(poses_of(follow(scans, device=name)) for name in ("cuda", "cpu")), 2e-3, 0.02)


@pytest.mark.parametrize("launches", [3, 150, 171, 190, 204])
def test_a_fault_in_mid_run_moves_to_the_cpu_with_pose_and_map(
    emulated, laser_run, caplog, launches
):
    (scans, truth), pipeline, plain = (
        laser_run,
        Pipeline(Settings()),
        Pipeline(Settings(device="cpu")),
    )
    assert pipeline.device.name == "cuda"
    emulated._state.launches_left = launches
    estimates = [(pipeline.add(scan), plain.add(scan))[0] for scan in scans[:30]]
    assert pipeline.device.name == "cpu" and "the GPU failed" in caplog.text
    assert_near(poses_of(estimates), truth[:30], 0.03, 0.3)
    walls = [
        np.sum(each.ask(lambda m: m.grid()).result().cells == OCCUPIED)
        for each in (pipeline, plain)
    ]
    assert walls[0] == pytest.approx(walls[1], rel=0.05)


def test_after_a_fault_even_a_demand_for_the_gpu_carries_on(emulated, cloud_run):
    assert open_device("cuda", 0).name == "cuda"
    emulated._state.launches_left, points = 5, cloud_run[0][0].points
    assert all(register(points, points, "gicp", device="cuda").converged for _ in range(2))


def test_a_gpu_that_disagrees_is_not_taken_and_the_log_says_why(emulated, monkeypatch, caplog):
    monkeypatch.setattr(cuda.CudaDevice, "reduce", lambda *_: np.array([7.0]))
    with caplog.at_level(logging.INFO):
        assert open_device("auto").name == "cpu"
    assert "disagrees with the CPU" in caplog.text


def test_asking_for_a_gpu_that_is_not_there_names_cause_and_remedy(emulated, monkeypatch):
    def no_driver():
        raise RuntimeError("cudaErrorInsufficientDriver")

    monkeypatch.setattr(emulated.cuda.runtime, "getDevice", no_driver)
    with pytest.raises(RegistrationError, match=r"InsufficientDriver.*update the NVIDIA driver"):
        open_device("cuda")


@pytest.mark.slow
@pytest.mark.parametrize("barrier", ["the tile is loaded", "every warp has written its sums"])
def test_the_emulation_catches_a_removed_barrier(emulated, monkeypatch, barrier):
    source = cuda_source.source().replace(f"__syncthreads();  // {barrier}", "")
    monkeypatch.setattr(cuda_source, "source", lambda: source)
    with pytest.raises(RegistrationError, match="disagrees"):
        checked_gpu()


@pytest.mark.parametrize(
    "fault, cause",
    [("type", r"takes i4 \*f4"), ("bounds", "out of bounds"), ("host", "host array")],
)
def test_the_emulation_catches_a_wrong_argument(emulated, fault, cause):
    device = cuda.CudaDevice()
    points = {"type": device.zeros((9, 3), float), "host": np.zeros((9, 3), "f4")}.get(
        fault, device.zeros((9, 3))
    )
    with pytest.raises(RegistrationError, match=cause):
        device.map("move_points", 9, points, np.eye(4), device.empty((9 - (fault == "bounds"), 3)))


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
