"""Short runs, and a node's saves of them with no ROS and no waiting."""

from gpu_registration.files.maps.opening import open_map
from gpu_registration.pipeline.pipeline import Pipeline
from gpu_registration.ros.outputs.map_saver import MapSaver
from gpu_registration.settings import Settings


def pipeline_of(scans, **settings):
    parsed = Settings.parse({"threads": 1} | settings)
    return fed(Pipeline(parsed, opened=open_map(parsed)), scans)


def fed(pipeline, scans):
    for scan in scans:
        pipeline.add(scan)
    return pipeline


def run_node(pipeline, name="node"):
    saver = MapSaver(name)
    saver.on_timer(pipeline)
    saver.retire(pipeline)
    saver.close()
    return saver


def opened(path):
    return open_map(Settings(map=str(path), threads=1))


def stamps_of(path):
    """They tell one run's map from another's."""
    return tuple(submap.stamp for submap in opened(path).submaps)


def scan_counts(home, pattern="*"):
    paths = home.glob(f"{pattern}/trajectory.tum")
    return sorted(path.read_text().count("\n") for path in paths)
