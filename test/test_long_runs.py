"""A pose log that lasts for months."""

import errno
import json
import os

import numpy as np
import pytest
from helpers import pose, read_tum
from saving import pipeline_of

from gpu_registration.files.maps import path_sketch
from gpu_registration.files.maps.journal import Journal
from gpu_registration.files.maps.results import Results
from gpu_registration.geometry import planar_pose
from gpu_registration.mapping import spool
from gpu_registration.mapping.keyframe import ScanPose
from gpu_registration.mapping.trajectory import Attachment, Flag, PoseLog, Retention
from gpu_registration.pipeline.pipeline import Pipeline
from gpu_registration.settings import Settings

SHORT = Retention(recent_scans=512, scans_per_octave=32, recent_keyframes=20)
NODES = np.array([pose(), pose((0, 0, 1), (0, 0, 2))])


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(spool, "_CHUNK", 100)
    monkeypatch.setattr(spool, "_BYTES_IN_MEMORY", 50_000)


def driven(log, count, node_count=2):
    """Round a circle of 10 m, at 0.1 m a scan. Every seventh scan is lost."""
    for index in range(log.count, log.count + count):
        angle, travel = index / 100, index / 10
        if index % 1500 == 1499:
            log.start_segment()
        if index % 3 == 0:
            log.attach(Attachment(travel, index // 900 % node_count, np.eye(4)))
        odom = planar_pose(10 * np.cos(angle), 10 * np.sin(angle), angle)
        scan = ScanPose(index, odom, travel, index % 7 == 0, is_degenerate=False, last_break=0)
        log.add_scan(scan, is_localised=False, is_keyframe=index % 10 == 0)
    return log


def test_a_thinned_log_keeps_the_latest_scans_and_ever_fewer_of_the_others_as_they_were():
    whole, thinned = (driven(PoseLog(each), 8192) for each in (None, SHORT))
    stamps, poses, _ = thinned.corrected(NODES)
    indices = stamps.astype(int)
    assert len(whole) == 8192 and len(thinned) <= 512 + 4 * 32 + 1
    assert len(thinned._attachments) < 500 and len(thinned._keyframes) == 20
    assert indices[0] == 0 and indices[-512:].tolist() == list(range(8192 - 512, 8192))
    assert np.all(np.diff(indices) <= np.maximum((8192 - indices[:-1]) / 32, 1))
    assert np.allclose(poses, whole.corrected(NODES).poses[indices], atol=1e-12, rtol=0)
    flags = np.concatenate([each.flags for each in thinned.stretches(NODES)])
    assert np.array_equal(flags[1:] & Flag.AFTER_GAP > 0, np.diff(indices) > 1)
    ours, theirs = (log.corrected(NODES, 20, keyframes=True).poses for log in (thinned, whole))
    assert np.allclose(ours, theirs, atol=1e-12, rtol=0)


def test_stretches_add_up_to_the_trajectory_and_to_its_length(monkeypatch):
    log = driven(PoseLog(), 2000)
    whole, stretches = log.corrected(NODES).poses, list(log.stretches(NODES))
    assert max(len(each.flags) for each in stretches) == 100
    assert np.array_equal(np.concatenate([each.trajectory.poses for each in stretches]), whole)

    monkeypatch.setattr(path_sketch, "_MAX_POINTS", 200)
    sketch = path_sketch.PathSketch(len(log))
    for stretch in stretches:
        sketch.add(stretch)
    assert sketch.length == pytest.approx(
        np.linalg.norm(np.diff(whole[:, :3, 3], axis=0), axis=1).sum()
    )
    is_lost, lost_count = sketch.where(Flag.LOST)
    assert len(sketch.positions()) == is_lost.sum() == 200 and lost_count == 286


def test_a_copy_outlasts_thinning_and_amending_finds_its_scan():
    log = driven(PoseLog(SHORT), 1000, node_count=1)
    copy, before = log.copy(), log.corrected(NODES).poses
    driven(log, 1100, node_count=1)
    for index in (1, 2000):  # The first of them has been dropped.
        log.amend(index, pose((0, 0, 5)))
    stamps, poses, _ = log.corrected(NODES)
    assert stamps[poses[:, 2, 3] == 5].tolist() == [2000]
    assert np.array_equal(copy.corrected(NODES).poses, before)


def test_a_full_temporary_folder_loses_no_pose(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    log = driven(PoseLog(), 1000)
    with monkeypatch.context() as patch:
        patch.setattr(os, "pwrite", full)
        driven(log, 1000)
    assert driven(log, 1000).corrected(NODES).stamps.tolist() == list(range(3000))


def test_the_journal_follows_the_log_and_the_summary_has_the_whole_way(home, laser_run, tmp_path):
    mapper, journal = pipeline_of(laser_run[0][:1]).mapper, Journal(tmp_path)
    mapper.log = PoseLog(SHORT)
    for _ in range(10):
        driven(mapper.log, 300, node_count=1)
        journal.write(mapper)
        stamps, _ = read_tum(tmp_path / "trajectory.tum")
        assert np.array_equal(stamps, mapper.trajectory().stamps) and len(stamps) < 1200
    Results.of(mapper).save(tmp_path, {})
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["path_length"] == pytest.approx(299.9, abs=0.01)


@pytest.mark.parametrize("background", [False, True])
def test_only_the_node_thins_its_trajectory(background):
    pipeline = Pipeline(Settings(), background=background)
    assert (pipeline.mapper.log._retention is not None) == background
    pipeline.close()
