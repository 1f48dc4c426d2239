"""What the queue to the mapper must not lose: under load, after errors and after a GPU's faults."""

import contextlib
import dataclasses
import threading

import numpy as np
import pytest

from gpu_registration.compute import selection
from gpu_registration.compute.cpu import CpuDevice
from gpu_registration.errors import DeviceError, InputError
from gpu_registration.mapping.covariance import compounded
from gpu_registration.mapping.keyframe import Continuity
from gpu_registration.mapping.mapper import Mapper
from gpu_registration.pipeline import mapping_queue
from gpu_registration.pipeline.mapping_queue import MappingQueue
from gpu_registration.pipeline.pipeline import Pipeline
from gpu_registration.settings import Settings


@pytest.fixture(scope="module")
def handed_over(laser_run):
    """What the tracker hands the queue: for each scan its pose, and its keyframe or None."""
    calls = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(MappingQueue, "add", lambda _, scan, keyframe: calls.append((scan, keyframe)))
        pipeline = Pipeline(Settings())
        for scan in laser_run[0]:
            pipeline.add(scan)
    return calls


def feed(queue, calls):
    for scan, keyframe in calls:
        queue.add(scan, keyframe)


def with_restart(calls, first):
    """The calls with a restart at the first keyframe from that scan on, and that scan's index."""
    index = next(k for k in range(first, len(calls)) if calls[k][1] is not None)
    scan, keyframe = calls[index]
    restart = (scan, keyframe._replace(continuity=Continuity.RESTART))
    return [*calls[:index], restart, *calls[index + 1 :]], index


@contextlib.contextmanager
def stalled(queue):
    gate = threading.Event()
    queue.ask(lambda _: gate.wait(60))
    try:
        yield
    finally:
        gate.set()
    queue.ask(lambda _: None).result()


def spy_on_keyframes(monkeypatch, fails_at=None):
    received, add = [], Mapper.add

    def spying_add(mapper, keyframe, skip_search):
        if keyframe.scan_index == fails_at:
            raise InputError("a made-up fault")
        received.append(keyframe)
        add(mapper, keyframe, skip_search)

    monkeypatch.setattr(Mapper, "add", spying_add)
    return received


def test_a_full_queue_sheds_only_points_and_says_so(cpu, handed_over, monkeypatch, caplog):
    tuning = dataclasses.replace(mapping_queue.QUEUE, max_waiting_keyframes=5)
    monkeypatch.setattr(mapping_queue, "QUEUE", tuning)
    received = spy_on_keyframes(monkeypatch)
    calls, _ = with_restart(handed_over, 40)
    queue = MappingQueue(cpu, Settings(loop_closure=False), None, background=True)
    with stalled(queue):
        feed(queue, calls[:112])
    feed(queue, calls[112:])
    queue.close()

    keyframes = [keyframe for _, keyframe in calls if keyframe is not None]
    shed_count = len(keyframes) - len(received)
    assert queue.findings()["shed_keyframes"] == shed_count > 20
    assert caplog.text.count("keyframes behind") == 1
    assert queue.mapper.trajectory().stamps.tolist() == [scan.stamp for scan, _ in calls]

    after_gap, folded = received[5], keyframes[5 : 5 + shed_count + 1]
    assert after_gap.continuity is Continuity.RESTART and queue.mapper.unjoined_components == 1
    covariances = [keyframe.step_covariance for keyframe in folded]
    expected = compounded(covariances, [keyframe.pose for keyframe in folded], after_gap.pose)
    assert after_gap.step_covariance == pytest.approx(expected)


def test_an_error_in_the_background_is_reported_and_costs_no_scan(
    cpu, handed_over, monkeypatch, caplog
):
    calls, index = with_restart(handed_over, 40)
    spy_on_keyframes(monkeypatch, fails_at=index)
    queue = MappingQueue(cpu, Settings(loop_closure=False), None, background=True)
    for scan, keyframe in calls:
        queue.add(scan, keyframe)
        queue.ask(lambda _: None).result()
    queue.close()
    assert queue.mapper.trajectory().stamps.tolist() == [scan.stamp for scan, _ in calls]
    assert queue.mapper.unjoined_components == 1  # the restart went on with the next keyframe
    assert "a made-up fault" in caplog.text
    assert queue.findings() == {
        "shed_keyframes": 0,
        "mapping_errors": 1,
        "last_mapping_error": "a made-up fault",
    }


def test_an_error_in_the_foreground_is_raised_at_once(cpu, handed_over, monkeypatch):
    spy_on_keyframes(monkeypatch, fails_at=0)
    queue = MappingQueue(cpu, Settings(), None, background=False)
    with pytest.raises(InputError, match="made-up"):
        queue.add(*handed_over[0])
    assert queue.mapper.log.count == 1


class FailingCard(CpuDevice):
    """A stand-in for a GPU, which fails for good after so many launches."""

    name = "cuda"

    def __init__(self, launches):
        super().__init__(threads=1)
        self.launches_left = launches

    def map(self, *arguments):
        self.launches_left -= 1
        if self.launches_left < 0:
            raise DeviceError("a made-up fault")
        super().map(*arguments)


@pytest.mark.parametrize("launches", range(5, 100, 11))
def test_a_job_that_is_redone_after_a_fault_leaves_the_same_map(
    cpu, handed_over, monkeypatch, launches
):
    monkeypatch.setattr(selection, "_faults", [])

    def mapped(device):
        queue = MappingQueue(device, Settings(), None, background=False)
        feed(queue, handed_over[:1])
        queue.ask(Mapper.grid)  # from now on each keyframe ends by drawing, after it is inserted
        feed(queue, handed_over[1:])
        assert queue.mapper.device.name == "cpu"
        return queue.mapper

    plain, redone = mapped(cpu), mapped(FailingCard(launches))
    for ours, theirs in zip(redone.stored().submaps, plain.stored().submaps, strict=True):
        assert len(ours.ray_scans) == len(theirs.ray_scans)
        assert np.array_equal(ours.points, theirs.points)
    for ours, theirs in zip(redone.stored().edges, plain.stored().edges, strict=True):
        assert np.array_equal(ours.covariance, theirs.covariance)
    assert np.array_equal(redone.trajectory().poses, plain.trajectory().poses)
