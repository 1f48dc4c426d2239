import bz2
import gzip

import numpy as np
import pypcd4
import pytest
from helpers import assert_near, carmen_text, pose

from gpu_registration import RegistrationError, read_scans
from gpu_registration.files.clouds.ply import write_ply
from gpu_registration.files.clouds.reading import read_cloud, read_points
from gpu_registration.files.output import writing
from gpu_registration.files.trajectories import read_poses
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


def table(header, line):
    rows = [
        line.format(k=k, t=1.4e9 + k / 1e4, x=x, y=y, z=z, mm=POINTS[k] * 1000)
        for k, (x, y, z) in enumerate(POINTS.tolist())
    ]
    return "\n".join(filter(None, [header, *rows]))


@pytest.mark.parametrize(
    "header, line",
    [
        ("Time Stamp,X,Y,Z,Intensity", "{t},{x},{y},{z},12"),
        ("Error Code,Note,X,Y,Z,Ori_x,Ori_y,Ori_z", "0x00,,{x},{y},{z},1,2,3"),
        ('"intensity","Points:0","Points:1","Points:2"', "7,{x},{y},{z}"),
        ("laser_id,Points_m_XYZ:0,Points_m_XYZ:1,Points_m_XYZ:2,azimuth", "3,{x},{y},{z},9"),
        ("# TIMESTAMP (ns), RANGE (mm), X1 (mm), Y1 (mm), Z1 (mm)", "5,9,{mm[0]},{mm[1]},{mm[2]}"),
        ("id;z;y;x\n-;mm;mm;mm", "P{k};{mm[2]};{mm[1]};{mm[0]}"),
        ("Point,Northing,Easting,Elevation,Description", "{k},{y},{x},{z},top of wall"),
        ("//Nx Ny Nz X Y Z\n300", "0 0 1 {x} {y} {z}"),
        ("date,pos_x_mm,pos_y_mm,pos_z_mm", "2024-05-01 10:00:00.5,{mm[0]},{mm[1]},{mm[2]}"),
        ("X [m]\tY [m]\tZ [m]", "{x}\t{y}\t{z}"),
        ("x y z", "{x} {y} {z} 128 128 128"),
        ("Scan of room four", "{x} {y} {z} 0.5"),
    ],
)
def test_columns_are_found_by_what_their_names_mean(tmp_path, header, line):
    (path := tmp_path / "a.csv").write_text(table(header, line))
    assert np.allclose(read_cloud(path).points, POINTS)


@pytest.mark.parametrize(
    "header, line, cause",
    [
        ("", "{t} {x} {y} {z}", "column 1 holds numbers that only rise"),
        ("", "3 {k} {x} {y} {z}", "column 1 holds whole numbers"),
        ("lat,lon,alt", "{x},{y},{z}", "rename them"),
        ("a,b,c,d", "{t},{x},{y},{z}", "rename them"),
        ("time x y z", "{x} {y} {z}", "names 4 columns"),
    ],
)
def test_columns_are_never_guessed(tmp_path, header, line, cause):
    (path := tmp_path / "a.txt").write_text(table(header, line))
    with pytest.raises(RegistrationError, match=cause):
        read_cloud(path)


@pytest.mark.parametrize("error", ["#DIV/0!", "#N/A", "#WERT!", "#####"])
@pytest.mark.parametrize("at", [0, 150])
def test_a_spreadsheets_error_is_no_comment(tmp_path, error, at):
    (path := tmp_path / "a.txt").write_text(
        "\n".join([*LINES[:at], f"{error} 1.5 2.5", *LINES[at:]])
    )
    with pytest.raises(RegistrationError, match=f"line {at + 1}"):
        read_cloud(path)


def test_a_pts_file_of_several_blocks_is_one_cloud(tmp_path):
    (path := tmp_path / "a.pts").write_text("\n".join(["100", *LINES[:100], "200", *LINES[100:]]))
    assert np.array_equal(read_cloud(path).points, POINTS)


@pytest.mark.parametrize(
    "header, line",
    [
        (
            "#timestamp [ns],p_RS_R_x [m],p_RS_R_y [m],p_RS_R_z [m],"
            "q_RS_w [],q_RS_x [],q_RS_y [],q_RS_z [],b_w_RS_S_x,b_w_RS_S_y,b_w_RS_S_z",
            "{ns},{x},{y},{z},{w},0,0,{k},1,1,1",
        ),
        ("#sec,nsec,x,y,z,qx,qy,qz,qw", "{sec},{nsec},{x},{y},{z},0,0,{k},{w}"),
        ("", "{sec} {nsec} {x} {y} {z} 0 0 {k} {w}"),
        ("# timestamp tx ty tz qx qy qz qw", "{t} {x} {y} {z} 0 0 {k} {w}"),
        ("qw;qx;qy;qz;z;y;x;time", "{w};0;0;{k};{z};{y};{x};{t}"),
        ("t,x,y,z,roll (deg),pitch (deg),yaw (deg)", "{t},{x},{y},{z},0,0,{degrees}"),
        (
            ",".join(
                [
                    "%time",
                    "field.header.stamp",
                    *(f"field.pose.position.{a}" for a in "xyz"),
                    *(f"field.pose.orientation.{a}" for a in "xyzw"),
                ]
            ),
            "7,{ns},{x},{y},{z},0,0,{k},{w}",
        ),
    ],
)
def test_trajectories_of_other_programs(tmp_path, header, line):
    rows, yaws = [header], np.linspace(-170, 170, 300)
    for step, ((x, y, z), yaw) in enumerate(zip(POINTS, np.radians(yaws), strict=True)):
        times = {"sec": 1_400_000_000 + step // 4, "nsec": step % 4 * 250_000_000}
        times |= {"t": 1.4e9 + step / 4, "ns": times["sec"] * 10**9 + times["nsec"]}
        rows.append(
            line.format(
                x=x, y=y, z=z, k=np.sin(yaw / 2), w=np.cos(yaw / 2), degrees=yaws[step], **times
            )
        )
    (path := tmp_path / "a.csv").write_text("\n".join(rows))
    stamps, poses = read_poses(path)
    assert np.abs(stamps - 1.4e9 - np.arange(300) / 4).max() < 1e-5
    assert_near(
        poses,
        np.array([pose(p, (0, 0, yaw)) for p, yaw in zip(POINTS, yaws, strict=True)]),
        1e-9,
        1e-5,
    )


def test_a_las_file_in_feet_comes_out_in_metres(data, caplog):
    path = data / "clouds/in-feet.laz"
    pytest.importorskip("lazrs")
    feet = pytest.importorskip("laspy").read(path).xyz
    assert np.allclose(read_points(path, "auto"), 0.3048 * feet, rtol=3e-6) and not caplog.text
    assert np.allclose(read_points(path, "ft"), 0.3048 * feet)


@pytest.mark.parametrize("dtype, width", [("i1", (3,)), ([(axis, "i1") for axis in "xyz"], ())])
def test_no_array_escapes_the_limit_on_points(tmp_path, dtype, width):
    np.lib.format.open_memmap(
        tmp_path / "a.npy", "w+", dtype, (2**28 + 1, *width)
    )  # sparse on disk
    with pytest.raises(RegistrationError, match="the limit is"):
        read_cloud(tmp_path / "a.npy")
