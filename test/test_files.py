import bz2
import gzip

import numpy as np
import pypcd4
import pytest
from helpers import carmen_text

from gpu_registration import RegistrationError, read_scans
from gpu_registration.files.clouds import read_cloud
from gpu_registration.files.output import writing
from gpu_registration.files.ply import write_ply
from gpu_registration.simulation import places
from gpu_registration.simulation.lidars import Lidar

POINTS = np.random.default_rng(0).uniform(-9, 9, (300, 3)).round(3)
LINES = [f"{x} {y} {z}" for x, y, z in POINTS.tolist()]
CLEAN = "\n".join(LINES) + "\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("\n", "\r\n\r\n"),
        CLEAN.replace(" ", ", "),
        CLEAN.replace(" ", ";").replace(".", ","),
        CLEAN.replace(" ", "\t").replace(".", ","),
        "Vermessung Süd, 2. Mai\nX (m),Y (m),Z (m)\n" + CLEAN.replace(" ", ","),
        "\n".join(
            f"P{k};{line.replace(' ', ';').replace('.', ',')};a wall"
            for k, line in enumerate(LINES)
        ),
        "300\n" + CLEAN + "end of file",
        "id,z,y,x\n"
        + "\n".join(f"{k},{','.join(line.split()[::-1])}" for k, line in enumerate(LINES)),
    ],
    ids=["crlf", "commas", "semicolons", "tabs", "title", "labels", "count", "named columns"],
)
def test_text_as_people_save_it_gives_the_clean_points(tmp_path, text, encoding):
    (path := tmp_path / "points.CSV").write_bytes(text.encode(encoding))
    assert np.array_equal(read_cloud(path).points, POINTS)


@pytest.mark.parametrize(
    "text, cause",
    [
        (CLEAN.replace(".", ",").replace(" ", ","), "are its commas decimal"),
        ("1.234,5;2.000,1;3,0\n" * 9, "both commas and points"),
        (CLEAN + "1 2 oops\n" + CLEAN, "line 301"),
        ("x,y,z\n1,n/a,3\n" + CLEAN.replace(" ", ","), "line 2"),
        ("nothing here\n", "no rows of numbers"),
    ],
)
def test_ambiguous_or_broken_text_is_named(tmp_path, text, cause):
    (path := tmp_path / "points.txt").write_text(text)
    with pytest.raises(RegistrationError, match=cause):
        read_cloud(path)


def write_cloud(path):
    if path.suffix == ".pcd":
        pypcd4.PointCloud.from_xyz_points(POINTS).save(path, pypcd4.Encoding(path.stem))
    elif path.name == "ascii.ply":
        properties = "".join(f"property float {axis}\n" for axis in "xyz")
        path.write_text(
            f"ply\nformat ascii 1.0\nelement vertex 300\n{properties}end_header\n{CLEAN}"
        )
    elif path.suffix == ".ply":
        write_ply(path, 300, [POINTS[:100], POINTS[100:]], precise=path.stem == "double")
    elif path.suffix == ".bin":
        np.column_stack([POINTS, np.ones(300)]).astype("<f4").tofile(path)
    elif path.suffix == ".npy":
        np.save(path, POINTS)
    elif path.suffix == ".e57":
        with pytest.importorskip("pye57").E57(str(path), "w") as file:
            file.write_scan_raw(
                {f"cartesian{axis}": POINTS[:, k].copy() for k, axis in enumerate("XYZ")}
            )
    else:
        pytest.importorskip("lazrs")
        las = pytest.importorskip("laspy").create(point_format=0)
        las.header.scales = [0.001] * 3
        las.x, las.y, las.z = POINTS.T
        las.write(path)
    return path


FORMATS = """ascii.pcd binary.pcd binary_compressed.pcd ascii.ply float.ply double.ply
    a.bin a.npy a.las a.laz a.e57"""


@pytest.mark.parametrize("name", FORMATS.split())
def test_each_format_is_read_and_its_truncation_is_named(tmp_path, name):
    path = write_cloud(tmp_path / name)
    assert np.allclose(read_cloud(path).points, POINTS, atol=1e-5)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3 | 1])
    with pytest.raises(RegistrationError, match="cut off"):
        read_cloud(path)


@pytest.mark.parametrize("name", ["ascii.pcd", "ascii.ply"])
def test_ascii_clouds_may_be_spaced_and_encoded_anyhow(tmp_path, name):
    path = write_cloud(tmp_path / name)
    path.write_bytes(path.read_text().replace("\n", " \r\n").encode("utf-16"))
    assert np.allclose(read_cloud(path).points, POINTS, atol=1e-5)


@pytest.mark.parametrize(
    "name, claim", [("float.ply", b"vertex "), ("binary_compressed.pcd", b"POINTS ")]
)
def test_a_header_that_claims_billions_is_refused_unread(tmp_path, name, claim):
    path = write_cloud(tmp_path / name)
    path.write_bytes(path.read_bytes().replace(claim + b"300", claim + b"30000000000"))
    with pytest.raises(RegistrationError, match="claims 30000000000 points"):
        read_cloud(path)


def test_a_folder_is_read_in_numeric_order_and_millimetres_are_named(tmp_path):
    for k in (10, 9, 1):
        np.save(tmp_path / f"scan{k}.npy", 1000 * POINTS[: 100 + k])
    with pytest.raises(RegistrationError, match="millimetres"):
        list(read_scans(tmp_path))
    scans = list(read_scans(tmp_path, file_unit="mm"))
    assert [(len(s.points), s.stamp) for s in scans] == [(101, 0), (109, 0.1), (110, 0.2)]
    assert np.allclose(scans[0].points, POINTS[:101])


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress])
@pytest.mark.parametrize("nothing", ["81.83", "51.10", "32.77"])
def test_carmen_logs_drop_their_own_code_for_no_return(tmp_path, pack, nothing):
    line = f"FLASER 4 1.0 {nothing} 2.0 {nothing} 1 2 0.5 0 0 0 7.25 robot 0.1\n"
    (path := tmp_path / "a.log").write_bytes(pack(f"# a log\nODOM 0 0 0\n{line}".encode()))
    (scan,) = read_scans(path, wheel_odometry=True)
    assert np.allclose(scan.points, [(0, -1), (2, 0)], atol=1e-6) and scan.stamp == 7.25
    assert scan.wheel_pose[:2, 3].tolist() == [1, 2]


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_log_that_is_cut_off_is_read_as_far_as_it_goes(tmp_path, pack, caplog):
    packed = pack(carmen_text(Lidar(*places.building()), 100).encode())
    (path := tmp_path / "a.log").write_bytes(packed[: len(packed) * 3 // 4])
    assert 50 < len(list(read_scans(path))) < 95 and "cut" in caplog.text


def test_a_failed_write_leaves_the_old_file_and_no_draft(tmp_path):
    (path := tmp_path / "map.pgm").write_text("old")
    with pytest.raises(RegistrationError, match="No space"), writing(path) as file:
        file.write(b"half")
        raise OSError(28, "No space left on device")
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
