"""Nobody waits for most of the node's saves, so each failure has to be logged."""

import pytest

from gpu_registration.files.maps.journal import Journal
from gpu_registration.files.maps.results import Results
from gpu_registration.mapping.mapper import Mapper
from gpu_registration.pipeline.pipeline import Pipeline
from gpu_registration.ros.outputs.map_saver import MapSaver
from gpu_registration.settings import Settings


def fail(*_):
    raise ValueError("a made-up fault")


@pytest.fixture
def saver(tmp_path, monkeypatch):
    monkeypatch.setenv("ROS_HOME", str(tmp_path))
    saver = MapSaver("node", Settings())
    yield saver
    saver.close()


@pytest.fixture
def pipeline(laser_run):
    pipeline = Pipeline(Settings(), background=True)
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
    is_saved, message = saver.save(pipeline, tmp_path / "map").result()
    assert is_saved and "mapping failed" in message and "a made-up fault" in message
    assert "a made-up fault" in (tmp_path / "map/summary.json").read_text()
