"""A short workload that launches every kernel, for `doctor` and the tests."""

import numpy as np

from ..cloud.cloud import Cloud
from ..cloud.neighbours import nearest_by_brute_force
from ..cloud.scan import Scan, as_xyz
from ..cloud.vegetation import is_vegetation
from ..compute.device import Device
from ..mapping.grid.prior_map import PriorMap
from ..mapping.stored import StoredMap
from ..mapping.tuning import REVISIT
from ..pipeline.pipeline import Pipeline
from ..registration.api import register_on
from ..registration.spectrum import linear_spectrum, pairwise_spectrum
from ..sensors.laser import decode_laser
from ..sensors.ouster import Assembler
from ..sensors.ouster_metadata import parse_metadata
from ..sensors.ouster_packets import to_scan
from ..settings import METHODS, Settings
from .imu import Imu
from .lidars import OS1_16_METADATA, PERIOD, Lidar
from .places import building, hand_held


def exercise(device: Device) -> None:
    lidar, assembler = Lidar(*building(height=1.0)), Assembler(parse_metadata(OS1_16_METADATA))
    lasers = [decode_laser(lidar.laser_message(step * PERIOD)) for step in range(8)]
    clouds = [
        to_scan(*revolution)
        for step in range(4)
        for sent, packet in lidar.packets(step * PERIOD)
        for revolution in assembler.add(packet.buf, sent)
    ]
    cart = np.column_stack([np.full(60, -0.8), np.linspace(-0.4, 0.4, 60)])
    towing = []
    for scan in lasers:
        points = np.vstack([scan.points, cart])
        towing.append(Scan(points, scan.stamp, np.linspace(0, PERIOD / 100, len(points))))
    parked = [Scan(lasers[0].points, step * PERIOD) for step in range(3)]
    for scans in (lasers, towing, parked, clouds):
        pipeline = Pipeline(Settings(), device=device)
        for scan in scans:
            pipeline.add(scan)
    clouds = [each.in_full() for each in clouds]
    swung = Lidar(*hand_held())
    pipeline, imu = Pipeline(Settings(), device=device), Imu(swung.route)
    for time in PERIOD * np.arange(24):
        for sample in imu.samples(time, time + PERIOD):
            pipeline.add_imu(sample)
        pipeline.add(swung.cloud(time, columns=96))
    pipeline.mapper.cloud()
    for scans in (lasers, clouds):
        pipeline = Pipeline(Settings(), device=device)
        pipeline.add(scans[0])
        base = PriorMap(
            pipeline.mapper.grid(), None if scans is lasers else pipeline.mapper.cloud()
        )
        Pipeline(Settings(), device=device, opened=StoredMap(base)).add(scans[-1])
    resting = Pipeline(Settings(), device=device)
    for step in range(REVISIT.min_growth // REVISIT.points_per_scan + 5):  # until it condenses
        resting.add(Scan(lasers[0].points[::4], float(step)))
    for method in METHODS:
        settings = Settings(method=method, trim=0.1, voxel_size=0.2)
        register_on(device, clouds[3].points, clouds[0].points, np.eye(4), settings)
    for form in (linear_spectrum, pairwise_spectrum):
        form(device, lasers[0].points, 0.05, 32)
    cloud = Cloud(device, device.upload(as_xyz(clouds[0].points)), 0.1, False).sparse
    is_vegetation(cloud, cloud.points)
    nearest_by_brute_force(device, cloud.coarse.points, np.eye(4), cloud.points, 1.0)
    far = Pipeline(Settings(), device=device)
    for step in range(0, 40, 8):  # far enough for the grid to grow
        far.add(decode_laser(lidar.laser_message(step * PERIOD, limit=2.0 + step)))
        far.mapper.grid()
