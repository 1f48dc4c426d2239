"""The time base, against the true times from which each stream's stamps were made."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpu_registration.cloud.scan import Scan
from gpu_registration.sensors.time_base import (
    SAMPLE_MEMORY,
    LiveStream,
    RewindDetector,
    SampleClock,
    TimeBase,
    Verdict,
    classify,
    stamps_hold,
)

EPOCH = 1.7e9
periods = st.floats(0.01, 2.0)


def steps_of(stamps):
    time_base = TimeBase()
    return np.array([time_base.advance("lidar", float(stamp)) for stamp in stamps])


def steps_of_two(front_stamps, rear_stamps):
    time_base = TimeBase()
    steps = []
    for front, rear in zip(front_stamps, rear_stamps, strict=True):
        steps += [time_base.advance("front", front), time_base.advance("rear", rear)]
    return np.array(steps)


def scan_at(stamp, seed):
    return Scan(np.random.default_rng(seed).normal(size=(20, 3)).astype(np.float32), stamp=stamp)


@pytest.mark.parametrize(
    ("step", "verdict"),
    [
        (0.1, Verdict.NEXT),
        (30.0, Verdict.NEXT),
        (30.1, Verdict.JUMP_AHEAD),
        (0.0, Verdict.LATE),
        (-1.0, Verdict.LATE),
        (-1.1, Verdict.JUMP_BACK),
        (math.nan, Verdict.LATE),
    ],
)
def test_a_stamp_is_next_late_or_a_jump(step, verdict):
    assert classify(step, max_gap=30.0) is verdict


@given(periods, st.floats(0, EPOCH))
def test_regular_stamps_give_their_period(period, start):
    assert steps_of(start + period * np.arange(50))[1:] == pytest.approx(period, abs=1e-6)


@given(st.lists(st.floats(0.05, 0.2), min_size=1, max_size=300))
def test_uneven_stamps_are_believed(true_steps):
    assert steps_of(np.cumsum([0, *true_steps]))[1:] == pytest.approx(true_steps)


@pytest.mark.parametrize(("gap", "believed"), [(1.5, 1.5), (59, 59), (3600, 60), (1e6, 0.05)])
def test_a_gap_counts_up_to_a_minute_and_a_clock_that_is_set_is_no_gap(gap, believed):
    true_steps = np.full(40, 0.05)
    true_steps[20] = gap
    steps = steps_of(np.cumsum(true_steps))
    assert steps[20] == pytest.approx(believed)
    assert steps[21:] == pytest.approx(0.05)


@pytest.mark.parametrize("burst", [2, 3, 5])
def test_scans_stamped_in_bursts_on_arrival_get_the_true_period(burst):
    index = np.arange(400)
    arrivals = 0.05 * burst * (index // burst) + 1e-4 * (index % burst)
    assert steps_of(arrivals)[100:] == pytest.approx(0.05, rel=0.05)


def test_a_real_gap_shows_among_bursts():
    index = np.arange(200)
    arrivals = 0.1 * (index // 2) + 1e-4 * (index % 2)
    arrivals[150:] += 10
    steps = steps_of(arrivals)
    assert steps[150] == pytest.approx(10.1, abs=1e-3)
    assert steps[151:] == pytest.approx(0.05, rel=0.05)


def test_stamps_are_believed_again_once_the_bursts_have_ended():
    true_steps = np.concatenate([np.tile([0.1, 0.0], 20), np.tile([0.04, 0.06], 150)])
    assert steps_of(np.cumsum(true_steps))[-50:] == pytest.approx(true_steps[-50:])


@given(periods, st.floats(0.0, 1e5))
def test_a_clock_that_steps_back_costs_no_time(period, back):
    stamps = 1e6 + period * np.arange(40)
    stamps[20:] -= period + back
    assert steps_of(stamps)[1:] == pytest.approx(period, abs=1e-6)


@pytest.mark.parametrize("wild", [0.0, EPOCH - 500, 2 * EPOCH, math.nan, math.inf])
def test_one_wild_stamp_costs_no_time(wild):
    stamps = EPOCH + 0.05 * np.arange(40)
    stamps[20] = wild
    assert steps_of(stamps)[1:] == pytest.approx(0.05, abs=1e-6)


@given(st.lists(st.floats() | st.floats(0, 100) | st.floats(0, 1), max_size=60))
def test_any_stamps_of_one_lidar_give_positive_steps_of_at_most_a_minute(stamps):
    assert all(0 < step <= 60 for step in steps_of(stamps))


@given(st.lists(st.tuples(st.sampled_from("abc"), st.floats() | st.floats(0, 5)), max_size=60))
def test_any_stamps_of_several_lidars_give_finite_steps(scans):
    time_base = TimeBase()
    assert all(-1 < time_base.advance(lidar, stamp) < 120 for lidar, stamp in scans)


@given(st.floats(-0.09, 0.09))
def test_two_lidars_on_one_clock_keep_their_phase_even_if_one_overtakes(phase):
    times = 0.1 * np.arange(30)
    steps = steps_of_two(times, times + phase)
    assert steps[1::2] == pytest.approx(phase, abs=1e-9)
    assert steps[2::2] == pytest.approx(0.1 - phase, abs=1e-9)


@given(st.floats(2, EPOCH), st.sampled_from([-1, 1]))
def test_two_lidars_on_separate_clocks_do_not_count_time_twice(offset, sign):
    times = 0.05 * np.arange(100)
    steps = steps_of_two(times, times + sign * offset)
    assert steps.min() >= 0
    assert steps[2:].sum() == pytest.approx(times[-1], abs=1e-5)


def test_stamps_hold_within_a_fifth_of_the_step():
    assert stamps_hold(0.119, 0.1) and stamps_hold(0.081, 0.1) and stamps_hold(-0.05, -0.05)
    assert stamps_hold(0.0005, 0.0)
    assert not stamps_hold(0.122, 0.1)
    assert not stamps_hold(0.0, 0.1)
    assert not stamps_hold(math.nan, 0.1)


def test_late_and_repeated_samples_are_dropped():
    clock = SampleClock()
    assert clock.admit([10.0, 10.1]) == ([0, 1], True)
    assert clock.admit([10.1, 10.2, 9.5, math.nan, 10.3]) == ([1, 4], False)
    assert clock.admit([]) == ([], False)


@pytest.mark.parametrize("jump", [-1.5, -EPOCH, SAMPLE_MEMORY + 1])
def test_a_jump_voids_the_samples_before_it(jump):
    clock = SampleClock()
    clock.admit([EPOCH])
    assert clock.admit([EPOCH + 0.1, EPOCH + jump, EPOCH + jump + 0.1]) == ([1, 2], True)


@given(st.lists(st.floats(0, 3) | st.floats(0, 100), min_size=1, max_size=40), st.integers(1, 9))
def test_kept_samples_rise_and_do_not_depend_on_batching(stamps, batch_size):
    def kept_stamps(size):
        clock = SampleClock()
        kept = []
        for first in range(0, len(stamps), size):
            indices, is_new_clock = clock.admit(stamps[first : first + size])
            kept = [] if is_new_clock else kept
            kept += [stamps[first + index] for index in indices]
        return kept

    kept = kept_stamps(batch_size)
    assert kept and kept == kept_stamps(len(stamps))
    assert all(0 < step <= SAMPLE_MEMORY for step in np.diff(kept))


@pytest.mark.parametrize(("true_offset", "found"), [(0.3, 0), (-0.3, 0), (5e3, 5e3), (-90, -90)])
def test_an_imu_on_another_clock_gets_an_offset_that_then_stays(true_offset, found):
    clock = SampleClock()
    for scan in range(20):
        scan_time = 100 + 0.1 * scan
        delay = 0.02 * (scan % 3)
        clock.admit([scan_time + true_offset - delay])
        clock.align(scan_time, oldest_stamp=100 + true_offset)
        assert clock.offset == pytest.approx(found)


def test_the_offset_ends_when_the_imu_joins_the_clock_of_the_scans():
    clock = SampleClock()
    for imu_stamp, offset in [(7.0, 7.0 - EPOCH), (EPOCH + 0.2, 0.0)]:
        clock.admit([imu_stamp])
        clock.align(EPOCH, oldest_stamp=imu_stamp)
        assert clock.offset == offset


def test_live_stamps_are_told_apart_and_gaps_are_counted():
    stream = LiveStream()
    assert [stream.accept(t) for t in (100.0, 100.1, 100.2, 100.3, 100.7)] == [0, 0, 0, 0, 3]
    assert [stream.judge(stamp) for stamp in (100.8, 100.7, 100.5, 5.0, 1e6)] == [
        Verdict.NEXT,
        Verdict.LATE,
        Verdict.LATE,
        Verdict.JUMP_BACK,
        Verdict.JUMP_AHEAD,
    ]


@given(periods, st.lists(st.integers(0, 10), max_size=7))
def test_every_lost_scan_is_counted(period, losses):
    numbers = np.cumsum([1] * 16 + [1 + lost for lost in losses])
    stream = LiveStream()
    assert [stream.accept(period * number) for number in numbers][16:] == losses


def test_a_live_stream_goes_on_after_a_wild_stamp_or_on_a_new_clock():
    stream = LiveStream()
    for stamp in (100.0, 100.1, 1e6):
        stream.accept(stamp)
    assert stream.judge(100.2) is Verdict.NEXT
    assert stream.accept(100.2) == stream.accept(5.0) == 0
    assert stream.judge(5.1) is Verdict.NEXT
    assert stream.judge(100.3) is Verdict.JUMP_AHEAD


@pytest.mark.parametrize("length", [30, 500])
def test_a_replay_is_told_from_a_driver_whose_stamps_jump_back(length):
    detector = RewindDetector()
    assert not any(detector.is_rewound(scan_at(0.1 * k, seed=k), 0.0) for k in range(length))
    assert not detector.is_rewound(scan_at(0.1 * (length - 1), seed=length - 1), 0.0)
    assert not detector.is_rewound(scan_at(0.1 * 3, seed=1000), 0.0)
    assert detector.is_rewound(scan_at(0.1 * 3, seed=3), 0.0)


def test_a_simulated_clock_that_jumps_back_is_a_rewind():
    detector = RewindDetector()
    times = [50.0, 51.0, 50.5, 500.0, 20.0]
    rewound = [detector.is_rewound(scan_at(k, seed=k), time) for k, time in enumerate(times)]
    assert rewound == [False, False, False, False, True]


def test_lost_scans_are_counted_even_when_most_are_and_a_new_rate_is_learnt():
    stream, random = LiveStream(), np.random.default_rng(0)
    steps = np.concatenate([np.ones(5, int), random.integers(1, 6, 200)])
    stamps = 0.1 * steps.cumsum()
    assert sum(map(stream.accept, stamps)) == sum(steps - 1)
    slower = [stream.accept(stamps[-1] + 0.2 * k) for k in range(1, 100)]
    assert not any(slower[40:])
