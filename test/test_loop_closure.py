import numpy as np
import pytest
from helpers import assert_near, pose

from gpu_registration.mapping.pose_graph import Edge, PoseGraph
from gpu_registration.odometry.pipeline import Pipeline
from gpu_registration.sensors.laser import decode_laser
from gpu_registration.settings import Settings
from gpu_registration.simulation import places
from gpu_registration.simulation.lidars import Lidar
from gpu_registration.simulation.routes import Route
from gpu_registration.simulation.world import World, box


def mapped(scans, background=False, **settings):
    pipeline = Pipeline(Settings(**settings), background)
    odometry = np.array([pipeline.add(scan).pose for scan in scans])
    pipeline.ask(lambda mapper: mapper.finish()).result()
    pipeline.close()
    return pipeline.mapper, odometry


def laser_scans(lidar, period=0.1, **options):
    return [decode_laser(lidar.laser_message(time, **options)) for time in lidar.times(period)]


def whole_motion(poses):
    return np.linalg.inv(poses[0]) @ poses[-1]


@pytest.mark.parametrize("planar", [True, False])
def test_the_graph_spreads_drift_and_drops_a_contradicted_closure(planar):
    step, noise = pose((1, 0, 0), (0, 0, 9)), np.diag([0.02] * 3 + [0.01] * 3) ** 2
    truth = [np.linalg.matrix_power(step, k) for k in range(50)]
    drifted, graph = step @ pose((0.005, 0, 0 if planar else 0.004), (0, 0, 0.3)), PoseGraph(planar)
    for k in range(50):
        graph.add_node(np.linalg.matrix_power(drifted, k))
        graph.add_edge(Edge(max(k - 1, 0), k, drifted, noise))
    for k in range(0, 10, 2):
        graph.add_edge(Edge(k, k + 40, np.eye(4), noise / 4, doubtful=True))
    graph.add_edge(false := Edge(5, 45, pose((2, 0, 0)), noise / 4, doubtful=True))
    assert np.linalg.norm(graph.poses[44, :3, 3] - truth[44][:3, 3]) > 1
    assert graph.optimise() == [false]
    assert_near(graph.poses[44], graph.poses[4], 0.01, 0.2)
    assert_near(graph.poses, np.array(truth), 0.3, 2.5)


@pytest.mark.slow
def test_a_300_m_loop_of_corridors_is_closed_without_a_jump_in_odom():
    lidar = Lidar(*places.corridor_loop(), noise=0.02)
    scans = laser_scans(lidar, 0.2, beams=271, limit=8)
    (mapper, odometry), (_, open_loop) = (
        mapped(scans, background=True),
        mapped(scans, loop_closure=False),
    )
    truth = whole_motion(lidar.route.at(lidar.times(0.2)))
    assert np.array_equal(odometry, open_loop)
    assert np.linalg.norm((whole_motion(odometry) - truth)[:3, 3]) > 0.1
    assert_near(whole_motion(mapper.trajectory().poses), truth, 0.05, 0.3)
    assert_near(mapper.T_map_odom @ odometry[-1], truth, 0.05, 0.3)


@pytest.mark.slow
def test_a_tunnel_loop_is_closed_in_3d():
    lidar = Lidar(*places.tunnel())
    times = lidar.times(0.2)
    mapper, _ = mapped(lidar.cloud(time, columns=360, limit=15) for time in times)
    assert mapper.closure_count > 0
    assert_near(
        whole_motion(mapper.trajectory().poses), whole_motion(lidar.route.at(times)), 0.1, 1
    )


def test_identical_rooms_are_never_closed():
    assert mapped(laser_scans(Lidar(*places.identical_rooms(8))))[0].closure_count == 0


def test_a_bare_corridor_is_not_closed():
    route = Route([(-15, -0.4), (0, -0.4), (0.6, 0), (0, 0.4), (-15, 0.4)], 1.0, rounding=0.3)
    scans = laser_scans(Lidar(World(box(0, 0, 200, 3)), route), limit=6)
    assert mapped(scans)[0].closure_count == 0


@pytest.mark.slow
def test_laps_of_one_building_stop_adding_submaps_and_repeat_exactly():
    scans = laser_scans(Lidar(*places.building(laps=7)), 0.25, beams=181)
    early, again, late = (mapped(part)[0] for part in (scans[:650], scans[:650], scans))
    assert len(scans) > 950 and len(late.atlas.submaps) < 1.1 * len(early.atlas.submaps)
    assert np.array_equal(early.trajectory().poses, again.trajectory().poses)
    assert len(late.trajectory().poses) == len(scans)
