"""Reading a map changes nothing, and nothing changes what was read."""

import dataclasses

import numpy as np
import pytest
from helpers import assert_near, pose

from gpu_registration import Odometry
from gpu_registration.files.maps.results import Results
from gpu_registration.mapping.grid.rays import HITS, KIND
from gpu_registration.mapping.keyframe import ScanPose
from gpu_registration.mapping.mapper import Mapper
from gpu_registration.mapping.recognition.loop_closure import LoopCloser
from gpu_registration.mapping.trajectory import Attachment, PoseLog
from gpu_registration.pipeline.mapping_queue import MappingQueue
from gpu_registration.pipeline.pipeline import Pipeline
from gpu_registration.sensors.laser import decode_laser
from gpu_registration.settings import Settings
from gpu_registration.simulation import places
from gpu_registration.simulation.lidars import Lidar


@pytest.fixture(scope="module")
def lap():
    lidar = Lidar(*places.building(laps=2))
    return [decode_laser(lidar.laser_message(time, beams=181)) for time in lidar.times(0.25)[:200]]


def test_polling_and_saving_leave_later_results_as_they_were(lap, tmp_path):
    quiet, polled = Odometry(), Odometry()
    for index, scan in enumerate(lap):
        estimates = [each.add_scan(scan.points, scan.stamp) for each in (quiet, polled)]
        assert np.array_equal(estimates[0].map_pose, estimates[1].map_pose)
        if index % 3 == 0:
            assert len(polled.trajectory().poses) == index + 1
        if index % 90 == 50:
            polled.save(tmp_path)
    ours, theirs = (Results.of(each._pipeline.mapper) for each in (polled, quiet))
    assert len(ours.closures) == len(theirs.closures) > 0
    assert len(ours.stored.submaps) == len(theirs.stored.submaps)
    assert np.array_equal(*(each.log.corrected(each.node_poses).poses for each in (ours, theirs)))
    assert np.array_equal(ours.grid.cells, theirs.grid.cells)


def test_the_final_trajectory_has_a_loop_that_closes_at_the_very_end(lap, monkeypatch):
    pipeline = Pipeline(Settings())
    mapper = pipeline.mapper
    add = mapper.add
    with monkeypatch.context() as patch:  # so that only the last search can close the loop
        patch.setattr(mapper, "add", lambda keyframe, _: add(keyframe, skip_search=True))
        for scan in lap:
            pipeline.add(scan)
            if mapper.finished().closure_count:
                break
    assert mapper.closure_count == 0
    final = mapper.final_trajectory()
    assert not np.allclose(final.poses, mapper.trajectory().poses, atol=1e-5)

    with monkeypatch.context() as patch:  # asking again needs no second search
        patch.delattr(LoopCloser, "find_closures")
        assert np.array_equal(mapper.final_trajectory().poses, final.poses)
    mapper.finish()
    assert mapper.closure_count > 0
    assert np.array_equal(mapper.trajectory().poses, final.poses)


def test_levelling_remakes_rays_and_leaves_an_earlier_snapshot_alone(cpu, cloud_run, monkeypatch):
    keyframes = []
    monkeypatch.setattr(MappingQueue, "add", lambda _, scan, keyframe: keyframes.append(keyframe))
    pipeline, tilt = Pipeline(Settings()), pose(degrees=(0, 25, 0))
    for scan in cloud_run[0]:
        points = (scan.points @ tilt[:3, :3]).astype(np.float32)
        pipeline.add(dataclasses.replace(scan, points=points))
    *early, last = (each for each in keyframes if each is not None and not each.is_intermediate)

    def scans_of(stored):
        return [scan for submap in stored.submaps for scan in submap.ray_scans]

    mapper = Mapper(cpu, Settings())
    for keyframe in early:
        mapper.add(keyframe)
    snapshot = mapper.stored()
    before = [(scan.rays.copy(), scan.pose.copy()) for scan in scans_of(snapshot)]
    up = tilt[2, :3]
    mapper.add(last._replace(up=up))

    assert len(before) > 1
    for scan, (rays, T_odom_level) in zip(scans_of(snapshot), before, strict=True):
        assert np.array_equal(scan.rays, rays) and np.array_equal(scan.pose, T_odom_level)
    assert np.array_equal(snapshot.poses[0], early[0].pose)
    for scan in scans_of(mapper.stored()):
        assert scan.pose[:3, 2] == pytest.approx(up)
        assert np.any(scan.rays[:, KIND].astype(int) & HITS)


def test_the_log_blends_corrections_within_a_segment_across_its_batches():
    log = PoseLog()
    log.attach(Attachment(travel=0.0, node=0, T_node_odom=np.eye(4)))
    for x in range(700):
        if x == 600:
            log.attach(Attachment(travel=500.0, node=1, T_node_odom=np.eye(4)))
            log.start_segment()
            log.attach(Attachment(travel=650.0, node=2, T_node_odom=np.eye(4)))
        odom = pose((x, 0, 0))
        scan = ScanPose(x, odom, x, is_lost=x == 300, is_degenerate=False, last_break=0)
        log.add_scan(scan, is_localised=False, is_keyframe=x % 10 == 0)
        odom[:] = 0  # the log has its own copy
    log.amend(5, pose((5, 0, 1)))
    log.amend(699, pose((699, 0, 1)))

    nodes = np.array([pose(), pose((0, 5, 0)), pose((0, 9, 0))])
    stamps, poses, lost = log.corrected(nodes)
    expected = [pose((x, min(x / 100, 5) if x < 600 else 9, x in (5, 699))) for x in range(700)]
    assert_near(poses, np.array(expected), 1e-9, 1e-6)
    assert np.flatnonzero(lost).tolist() == [300]
    assert np.array_equal(log.corrected(nodes, last=450).poses, poses[-450:])
    assert np.array_equal(log.corrected(nodes, last=30, keyframes=True).stamps, stamps[400::10])
