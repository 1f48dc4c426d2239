"""The node's saves: who owns which folder, and how a failure becomes known."""

import errno
import fcntl
import resource
import subprocess
import sys

import numpy as np
import pytest
from helpers import carmen_text
from rooms import twin_rooms_map
from saving import fed, pipeline_of, scan_counts, stamps_of

from gpu_registration import Odometry, RegistrationError
from gpu_registration.cli.run import track
from gpu_registration.files.folder_lock import FolderInUse
from gpu_registration.files.maps.journal import Journal
from gpu_registration.files.maps.results import Results
from gpu_registration.mapping.mapper import Mapper
from gpu_registration.pipeline.pipeline import Pipeline
from gpu_registration.ros.outputs.map_saver import MapSaver
from gpu_registration.ros.outputs.pose_memory import PoseMemory
from gpu_registration.settings import Settings
from gpu_registration.simulation import places
from gpu_registration.simulation.lidars import Lidar


def fail(*_):
    raise ValueError("a made-up fault")


@pytest.fixture
def saver(tmp_path, monkeypatch):
    monkeypatch.setenv("ROS_HOME", str(tmp_path))
    saver = MapSaver("node")
    yield saver
    saver.close()


@pytest.fixture
def pipeline(laser_run, tmp_path):
    pipeline = Pipeline(Settings(map_folder=str(tmp_path / "map")), background=True)
    for scan in laser_run[0][:10]:
        pipeline.add(scan)
    pipeline.ask(lambda _: None).result()
    yield pipeline
    pipeline.close()


def test_a_failed_save_at_the_end_is_logged(saver, pipeline, monkeypatch, caplog):
    monkeypatch.setattr(Results, "save", fail)
    saver.retire(pipeline)
    saver.close()
    assert "cannot save in" in caplog.text and "a made-up fault" in caplog.text


def test_a_failed_journal_is_logged_and_the_last_save_is_made_all_the_same(
    saver, pipeline, monkeypatch, caplog, tmp_path
):
    monkeypatch.setattr(Journal, "is_due", lambda _: True)
    monkeypatch.setattr(Journal, "write", fail)
    saver.on_timer(pipeline)
    pipeline.ask(lambda _: None).result()
    assert "cannot save as the run goes: a made-up fault" in caplog.text
    saver.retire(pipeline)
    saver.close()
    assert (tmp_path / "node/last_run/map.pgm").exists()


def test_whoever_saves_is_told_of_errors_in_mapping(
    saver, pipeline, laser_run, monkeypatch, tmp_path
):
    monkeypatch.setattr(Mapper, "add", fail)
    for scan in laser_run[0][10:20]:
        pipeline.add(scan)
    is_saved, message = saver.save(pipeline).result()
    assert is_saved and "mapping failed" in message and "a made-up fault" in message
    assert "a made-up fault" in (tmp_path / "map/summary.json").read_text()


def test_two_nodes_of_one_name_each_keep_their_runs(home, laser_run, caplog):
    savers = MapSaver("node"), MapSaver("node")
    pipelines = pipeline_of([]), pipeline_of([])
    for first in range(0, 30, 10):
        for offset, saver, pipeline in zip((0, 60), savers, pipelines, strict=True):
            saver.on_timer(fed(pipeline, laser_run[0][offset + first :][: 10 - offset // 60]))
    assert stamps_of(home / "last_run")[-1] < 6 <= stamps_of(home / "last_run_2")[0]
    assert f"this one saves in {home}/last_run_2" in caplog.text
    for saver, pipeline in zip(savers, pipelines, strict=True):
        saver.retire(pipeline)
        saver.close()
    assert scan_counts(home) == [27, 30]


def no_flock(*_):
    raise OSError(errno.ENOLCK, "No locks available")


@pytest.mark.parametrize("has_flock", [True, False])
def test_a_map_folder_belongs_to_the_living_node_that_saved_in_it(
    home, laser_run, tmp_path, monkeypatch, has_flock
):
    if not has_flock:
        monkeypatch.setattr(fcntl, "flock", no_flock)
    first, second = MapSaver("/a/node"), MapSaver("/b/node")
    ours, theirs = (pipeline_of(laser_run[0][:n], map_folder=tmp_path / "map") for n in (2, 3))
    assert first.save(ours).result()[0]
    is_saved, message = second.save(theirs).result()
    assert not is_saved and "is using it" in message and second.trouble == message
    assert first.save(ours).result()[0] and scan_counts(tmp_path) == [2]
    first.close()
    assert second.save(theirs).result()[0] and second.trouble is None
    second.close()


def test_the_first_robot_keeps_the_default_folder_and_each_other_has_its_own(
    home, laser_run, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    pipeline = pipeline_of(laser_run[0][:2])
    suffixes = {"/a": "", "/b": "_b", "/a/b": "_a-b", "": "_node"}
    for namespace in [*suffixes, *reversed(suffixes)]:
        saver = MapSaver(f"{namespace}/node")
        folder = f"{tmp_path}/gpu_registration_map{suffixes[namespace]}"
        assert saver.save(pipeline).result() == (True, folder)
        saver.close()


def test_a_full_disk_does_not_turn_a_node_away_from_the_default_folder(
    home, laser_run, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    pipeline = pipeline_of(laser_run[0][:2])
    saver = MapSaver("/node")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))  # Files can be made, but not filled.
    try:
        is_saved, _ = saver.save(pipeline).result()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not is_saved
    assert saver.save(pipeline).result() == (True, f"{tmp_path}/gpu_registration_map")
    saver.close()


def test_a_folder_has_one_owner_until_that_is_killed(command, laser_run, tmp_path):
    (log := tmp_path / "a.log").write_text(carmen_text(Lidar(*places.building()), 3))
    odometry = Odometry()
    odometry.add_scan(laser_run[0][0].points, 0.0)
    code = "import fcntl,os;fcntl.flock(os.open('.',0),fcntl.LOCK_EX);print(flush=True);input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path, **pipes) as owner:
        owner.stdout.readline()
        assert "is using it" in command("run", log, "--out", tmp_path, fails=True)
        with pytest.raises(RegistrationError, match="is using it"):
            odometry.save(tmp_path)
        owner.kill()
    odometry.save(tmp_path)


def test_a_run_owns_its_folder_from_start_to_end(home, laser_run, tmp_path):
    def scans():
        yield laser_run[0][0]
        with pytest.raises(FolderInUse):
            track(laser_run[0][:3], count=None, settings=Settings(), folder=tmp_path)
        yield laser_run[0][1]

    track(scans(), count=None, settings=Settings(), folder=tmp_path)
    assert scan_counts(tmp_path.parent, tmp_path.name) == [2]


def test_a_run_does_not_write_over_the_unfinished_map_that_it_localises_in(
    home, laser_run, tmp_path
):
    Journal(tmp_path / "unfinished").write(pipeline_of(laser_run[0][:2]).mapper)
    settings = Settings(map=str(tmp_path / "unfinished"))
    with pytest.raises(RegistrationError, match="never written to"):
        track(laser_run[0][:3], count=None, settings=settings, folder=tmp_path)


@pytest.mark.parametrize("is_localising", [False, True])
def test_trouble_lasts_until_a_write_succeeds(home, laser_run, tmp_path, is_localising):
    settings = {"map": twin_rooms_map(tmp_path / "rooms")} if is_localising else {}
    saver, pipeline = MapSaver("node"), pipeline_of(laser_run[0][:2], **settings)
    memory = PoseMemory("node", pipeline.settings)
    memory.note(np.eye(4))
    home.parent.write_text("in the way")
    for _ in range(2):
        saver.on_timer(pipeline)
        memory.close()
        assert "cannot write" in saver.trouble and "cannot write" in memory.trouble
    home.parent.unlink()
    saver.on_timer(pipeline)
    memory.close()
    assert saver.trouble is None and memory.trouble is None
    saver.retire(pipeline)
    saver.close()


def test_each_pipeline_is_saved_by_its_own_settings(home, laser_run):
    saver = MapSaver("node")
    mapping = pipeline_of(laser_run[0][:2])
    saver.on_timer(mapping)
    localising = pipeline_of(laser_run[0][:3], map=home / "last_run")
    saver.retire(mapping)
    saver.retire(localising)
    saver.close()
    assert scan_counts(home, "last_run") == [2] and scan_counts(home, "last_localisation") == [3]
    assert saver.trouble is None


def test_a_run_whose_folder_is_moved_away_is_saved_anew(home, laser_run):
    saver, pipeline = MapSaver("node"), pipeline_of(laser_run[0][:2])
    saver.on_timer(pipeline)
    (home / "last_run").rename(home / "kitchen")
    saver.retire(fed(pipeline, laser_run[0][2:4]))
    saver.close()
    assert scan_counts(home) == [2, 4]
