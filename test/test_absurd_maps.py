"""Records whose checksums are good and whose values are absurd."""

import io
import struct
import zipfile
import zlib

import numpy as np
import pytest
from saving import fed, pipeline_of

from gpu_registration.errors import InputError
from gpu_registration.files.maps.atlas_file import AtlasEncoder
from gpu_registration.files.maps.manifest import Manifest
from gpu_registration.files.maps.records import pack_record, read_records
from gpu_registration.files.maps.results import Results
from gpu_registration.mapping.graph.revisits import RevisitCloud, Revisits, RevisitScan
from gpu_registration.mapping.grid.prior_map import PriorMap

NEVER_VALID = [np.inf, -np.inf, 3e38, -1e30]
FLOATS = [*NEVER_VALID, np.nan, 0, -1, 1e-30, 1e-5, 2, 9e5, 9e7]
INTEGERS = [-(2**63), -2, -1, 0, 1, 7, 2**31, 2**40, 2**63 - 1]


@pytest.fixture(scope="module", params=["laser_run", "cloud_run"])
def atlas(request, tmp_path_factory):
    """Records of every kind, and scans of the same place."""
    scans = request.getfixturevalue(request.param)[0]
    mapper = pipeline_of(scans[:28]).mapper
    stored, submap = mapper.stored(), mapper.stored().submaps[0]
    cloud = mapper.cloud()[:500] if mapper.is_3d else None
    absence = np.linspace(0, 5, len(submap.points), dtype=np.float32)
    revisit = RevisitCloud(0, np.eye(4), 1.0, submap.cloud.get(), submap.spacing, absence)
    revisits = Revisits(scans=(RevisitScan(0, np.eye(4), 1.0, submap.ray_scans[0]),))
    if mapper.is_3d:
        revisits = Revisits(revisits.scans, (revisit,), {0: absence}, absence[:500])
    stored = stored._replace(base=PriorMap(mapper.grid(), cloud), revisits=revisits)
    path = tmp_path_factory.mktemp("atlas") / "atlas.bin"
    records = AtlasEncoder().records(stored, (submap, stored.poses[0]))
    assert stored.edges
    return list(read_records(path, path.write_bytes(b"".join(records)))), scans[:2]


def write_atlas(folder, data):
    (folder / "atlas.json").write_text(Manifest((folder / "atlas.bin").write_bytes(data)).text())


def with_array(records, index, name, array):
    changed = {key: each for key, each in records[index].items() if key != name}
    changed |= {} if array is None else {name: array}
    return b"".join(map(pack_record, [*records[:index], changed, *records[index + 1 :]]))


def assert_refused(folder, mode="localise", words=None):
    with pytest.raises(InputError, match=words) as refusal:
        pipeline_of([], map=folder, map_mode=mode)
    assert "\n" not in str(refusal.value)


def spoilt(array, random):
    kind = random.integers(10)
    if kind == 0 or not array.size:
        choices = [None, array[None], array.ravel()[:-1], np.zeros(0), np.ones((3, 2), int)]
        return choices[random.integers(len(choices))]
    if kind == 1:
        return array.astype(random.choice(["?", "u1", "i8", "f2", ">f8", "c8", "S3"]))
    array = array.copy()
    values = INTEGERS if array.dtype.kind == "i" else FLOATS
    where = random.integers(array.size) if kind < 8 else slice(None)
    array.reshape(-1)[where] = np.array(random.choice(values)).astype(array.dtype)
    return array


def test_every_array_is_checked_on_opening(atlas, tmp_path):
    records, _ = atlas
    for index, record in enumerate(records):
        for name, array in record.items():
            absurd = np.full_like(array, np.inf if array.dtype.kind == "f" else -2)
            if name.endswith("view_indices") or not array.size:  # An index may be any integer.
                absurd = np.ones((2, 2, 2), int)
            write_atlas(tmp_path, with_array(records, index, name, absurd))
            assert_refused(tmp_path, words=f"is damaged: {name} must")


@pytest.mark.parametrize(
    "name, change",
    [
        ("resolution", lambda _: -1.0),
        ("resolution", lambda _: 0.0),
        ("base_frame", lambda frame: frame * (-1, 1, 1)),
        ("node_poses", lambda poses: poses * (2, 1, 1, 1)),
        ("edge_poses", lambda poses: poses * (-1, 1, 1, 1)),
        ("edge_covariances", np.zeros_like),
        ("edge_covariances", np.negative),
        ("edge_covariances", lambda each: 2 - np.eye(6) + 0 * each),
        ("edges", lambda edges: edges + 99),
        ("revisit_nodes", lambda nodes: nodes + 99),
        ("settled", lambda _: [99]),
        ("submaps", lambda counts: counts << 40),
    ],
)
def test_finite_values_that_make_no_sense_are_refused(atlas, tmp_path, name, change):
    records, _ = atlas
    index = next(index for index, record in enumerate(records) if name in record)
    write_atlas(tmp_path, with_array(records, index, name, change(records[index][name])))
    for mode in ("localise", "extend"):
        assert_refused(tmp_path, mode, "is damaged")


@pytest.mark.parametrize("compression", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
def test_a_small_record_that_claims_a_huge_array_is_refused(tmp_path, compression):
    is_stored = compression == zipfile.ZIP_STORED
    buffer, shape = io.BytesIO(), (10**7, 10**7) if is_stored else (1000, 1000)
    with zipfile.ZipFile(buffer, "w", compression) as body, body.open("base_cells.npy", "w") as npy:
        description = {"descr": "|i1", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(npy, description)
        npy.write(bytes(10**6))
    header = struct.pack("<QI", buffer.tell(), zlib.crc32(buffer.getvalue()))
    write_atlas(tmp_path, header + struct.pack("<I", zlib.crc32(header)) + buffer.getvalue())
    assert_refused(tmp_path, words="unreadable record")


@pytest.mark.parametrize("seed", range(25))
def test_a_spoilt_map_is_refused_on_opening_or_else_works(atlas, tmp_path, seed):
    (records, scans), random = atlas, np.random.default_rng(seed)
    arrays = [(index, name) for index, record in enumerate(records) for name in record]
    index, name = arrays[random.integers(len(arrays))]
    with np.errstate(all="ignore"):
        array = spoilt(records[index][name], random)
    write_atlas(tmp_path, with_array(records, index, name, array))
    try:
        pipeline = pipeline_of([], map=tmp_path, map_mode=("localise", "extend")[seed % 2])
    except InputError as error:
        assert "\n" not in str(error)
        return
    results = Results.of(fed(pipeline, scans).mapper)
    assert np.isfinite(results.log.corrected(results.node_poses).poses).all()
