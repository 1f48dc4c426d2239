"""These tests run in a process of their own, on the real CuPy and, lacking a GPU, a mock driver."""

import ctypes.util
import importlib.util
import platform

import mock_driver
import pytest

from gpu_registration.compute import selection

_CAN_MOCK = platform.machine() == "x86_64" and not ctypes.util.find_library("cuda")
_DRIVER = mock_driver.install() if _CAN_MOCK and importlib.util.find_spec("cupy") else None


@pytest.fixture
def fresh(monkeypatch):
    """As in a process that has opened no device yet."""
    monkeypatch.setattr(selection, "_faults", [])
    monkeypatch.setattr(selection, "_winners", {})
    selection.open_device.cache_clear()
    yield
    selection.open_device.cache_clear()


@pytest.fixture
def driver(fresh):
    if _DRIVER is None:
        pytest.skip("the mock driver needs CuPy, x86_64, and no real driver")
    yield _DRIVER
    _DRIVER.launches_left = 1 << 60


@pytest.fixture
def gpu(fresh):
    if _DRIVER is None and not pytest.importorskip("cupy").is_available():
        pytest.skip("there is no GPU, and the mock driver needs x86_64")
    yield selection.open_device("cuda")
    assert not selection._faults, "the work was done on the CPU after all"
