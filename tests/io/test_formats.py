"""Each format, as independent writers save it, and as it gets damaged."""

import json
import struct
from pathlib import Path

import h5py
import numpy as np
import pypcd4
import pytest
import trimesh
from support import bosw_json, refusal

from bosw_lightning.core.errors import BoswError
from bosw_lightning.core.io import read_shape, write_cloud

BOX = trimesh.creation.box((1, 2, 3))
POINTS = np.random.default_rng(0).standard_normal((30, 3)).astype(np.float32)


def write_h5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def write_pcd(encoding, points=POINTS):
    return lambda path: pypcd4.PointCloud.from_xyz_points(points).save(path, pypcd4.Encoding(encoding))


MESHES = {
    "box.off": BOX.export,
    "box.obj": BOX.export,
    "binary.stl": BOX.export,
    "text.stl": lambda path: BOX.export(path, "stl_ascii"),
    "binary.ply": BOX.export,
    "text.ply": lambda path: BOX.export(path, encoding="ascii"),
}
CLOUDS = {
    "a.npy": lambda path: np.save(path, POINTS),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(POINTS).astype(">f8")),
    "a.npz": lambda path: np.savez(path, labels=np.arange(30), scan=POINTS),
    "packed.npz": lambda path: np.savez_compressed(path, points=POINTS, normals=-POINTS),
    "a.h5": lambda path: write_h5(path, **{"scan/xyz": POINTS}),
    "text.pcd": write_pcd("ascii"),
    "binary.pcd": write_pcd("binary"),
    "packed.pcd": write_pcd("binary_compressed"),
    "cloud.ply": trimesh.PointCloud(POINTS).export,
    "a.pts": lambda path: np.savetxt(path, POINTS, header="30", comments=""),
    "a.csv": lambda path: np.savetxt(path, POINTS, delimiter=",", header="x,y,z", comments=""),
}
WRITERS = MESHES | CLOUDS


def written(name):
    WRITERS[name](name)
    return Path(name).read_bytes()


def test_the_real_files_read_as_the_manifest_says(real):
    manifest = json.loads((real / "manifest.json").read_text())
    shapes = {name: facts for name, facts in manifest.items() if "bbox_min" in facts}
    assert len(shapes) > 30
    for name, facts in shapes.items():
        found = bosw_json("inspect", real / name)
        assert found["min"] + found["max"] == pytest.approx(
            facts["bbox_min"] + facts["bbox_max"], rel=1e-5, abs=2e-6
        ), name
        dropped = facts["non_finite"] + 512 * name.endswith("crop_ours_txt.txt")  # it marks a cut with (0, 0, 0)
        assert found["dropped"] == dropped, name
        if "area" in facts:
            assert found["area"] == pytest.approx(facts["area"], rel=1e-4), name
        elif "triangles" not in found:
            assert found["points"] == facts["vertex_count"] - dropped, name


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_reads_back_under_an_upper_case_name(name):
    Path(f"É {name.upper()}").write_bytes(written(name))
    shape = read_shape(f"É {name.upper()}")
    if name in MESHES:
        assert shape.areas.sum() == pytest.approx(22) and shape.points.max(0).tolist() == [0.5, 1, 1.5]
    else:
        np.testing.assert_allclose(shape.points, POINTS, atol=1e-6)


@pytest.mark.parametrize("suffix", [".npy", ".ply", ".xyz", ".csv", ".pts", ".tsv"])
def test_what_is_written_reads_back_in_full_precision(suffix):
    points = POINTS.astype(float) + [665_000, 5_648_000, 230]
    write_cloud(Path(f"out{suffix}"), points)
    np.testing.assert_array_equal(read_shape(f"out{suffix}").points, points)


def write_ply(form, header, rows):
    """``rows`` are pairs of a struct format and values."""
    order = ">" if "big" in form else "<"
    text = "".join(" ".join(map(str, values)) + "\n" for _, values in rows).encode()
    body = text if form == "ascii" else b"".join(struct.pack(order + kinds, *values) for kinds, values in rows)
    Path("a.ply").write_bytes(
        f"ply\nformat {form} 1.0\n{header}\nend_header\n".replace(";", "\nproperty ").encode() + body
    )
    return read_shape("a.ply")


@pytest.mark.parametrize("form", ["ascii", "binary_big_endian", "binary_little_endian"])
def test_a_ply_may_mix_polygons_strips_lists_and_rare_types(form):
    corners = [(0, 0, 0), (2, 0, 0), (2, 1, 0), (1, 1, 0), (1, 2, 0), (0, 2, 0), (0, 0, 1)]
    vertex = "element vertex 7;half x;bool seen;list uchar short views;double y;int z"
    rows = [(f"e?B{at % 3}hdi", (x, 1, at % 3, *range(at % 3), y, z)) for at, (x, y, z) in enumerate(corners)]
    face = "element face 2;list uchar float uv;list ushort int vertex_indices;uchar flag"
    faces = [("B2fH6iB", (2, 0.5, 0.5, 6, 2, 3, 4, 5, 0, 1, 9)), ("BH3iB", (0, 3, 0, 1, 6, 9))]
    shape = write_ply(form, f"{vertex}\n{face}", rows + faces)
    assert shape.points.tolist() == list(map(list, corners)) and shape.areas.sum() == pytest.approx(3 + 1)
    strips = "element tristrips 1;list int int vertex_indices"
    assert write_ply(
        form, f"{vertex}\n{strips}", [*rows, ("9i", (8, 0, 1, 3, 2, -1, 0, 1, 6))]
    ).areas.sum() == pytest.approx(2.5)


def test_morph_keeps_a_plys_colours():
    colours = np.random.default_rng(0).integers(0, 256, (30, 3), np.uint8)
    trimesh.PointCloud(POINTS, colours).export("a.ply")
    np.save("b.npy", POINTS + 1)
    bosw_json("morph", "a.ply", "b.npy", "-o", "moved.ply")
    moved = trimesh.load("moved.ply")
    np.testing.assert_array_equal(moved.colors[:, :3], colours)
    np.testing.assert_allclose(moved.vertices, POINTS + 1, atol=1e-5)


def test_a_ply_with_unreadable_faces_is_not_taken_for_a_cloud():
    Path("a.ply").write_bytes(written("text.ply").replace(b"vertex_indices", b"corners"))
    assert "vertex_indices" in refusal("inspect", "a.ply")


def test_known_quirks():
    Path("glued.off").write_text("OFF4 1 0\r\n0 0 0\r\n1 0 0\r\n1 1 0\r\n0 1 0\r\n4 0 1 2 3\r\n")
    Path("back.obj").write_text("mtllib gone.mtl\nv 0 0 0\nv 2 0 0\nv 0 1 0\no part\nf -3/1/1 -2//1 -1\n")
    Path("solid.stl").write_bytes(b"solid" + written("binary.stl")[5:])
    assert [read_shape(name).areas.sum() for name in ("glued.off", "back.obj", "solid.stl")] == pytest.approx(
        [1, 1, 22]
    )


def test_non_finite_points_are_dropped_and_counted():
    write_pcd("binary", np.vstack([POINTS, [[np.nan] * 3, [0, np.inf, 0]]]))("organised.pcd")
    found = bosw_json("inspect", "organised.pcd")
    assert (found["points"], found["dropped"]) == (30, 2)


def test_meshes_are_sampled_by_area():
    written("box.off")
    on_face = np.isclose(np.abs(read_shape("box.off").cloud(11_000)), [0.5, 1, 1.5])
    assert on_face.any(1).all() and on_face.sum(0) == pytest.approx([6000, 3000, 2000], abs=12)


STAND_INS = {
    "empty": b"",
    "web page": b"<!DOCTYPE html><html>404</html>",
    "Git LFS": b"version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 1\n",
}


@pytest.mark.parametrize("name", WRITERS)
def test_empty_truncated_and_mislabelled_files_get_one_line_that_names_them(name):
    whole = written(name)
    for cause, data in STAND_INS.items():
        Path(name).write_bytes(data)
        assert f"{name}: " in (line := refusal("inspect", name)) and cause in line
    others = [written(other) for other in WRITERS if Path(other).suffix not in (Path(name).suffix, ".pts", ".csv")]
    cut = whole[
        : whole.rindex(b",")
        if name.endswith("csv")
        else whole.rindex(b" ")
        if name.endswith("obj")
        else len(whole) // 2
    ]
    for data in (cut, *others):
        Path(name).write_bytes(data)
        assert f"{name}: " in refusal("inspect", name)


@pytest.mark.parametrize(
    "name, data",
    [
        ("a.off", b"OFF\n999999999999 0 0\n0 0 0\n"),
        ("a.stl", bytes(80) + struct.pack("<I", 4_000_000_000) + bytes(50)),
        ("a.pcd", b"VERSION 0.7\nFIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nPOINTS 99999999999\nDATA binary\n" + bytes(12)),
        (
            "a.ply",
            b"ply\nformat binary_little_endian 1.0\nelement vertex 99999999999\n"
            b"property float x\nproperty float y\nproperty float z\nend_header\n" + bytes(12),
        ),
        (
            "a.npy",
            b"\x93NUMPY\x01\x00\x46\x00" + b"{'descr':'<f8','fortran_order':False,'shape':(99999999999,3)}".ljust(70),
        ),
    ],
)
def test_a_header_that_claims_too_much_is_refused(name, data):
    Path(name).write_bytes(data)
    assert "header claims" in refusal("inspect", name)


def test_an_ambiguous_array_names_its_keys_and_the_flag():
    np.savez("two.npz", before=POINTS, after=POINTS[:7])
    assert "'before' (30, 3), 'after' (7, 3). Pick one with --key" in refusal("inspect", "two.npz")
    assert bosw_json("inspect", "two.npz", "--key", "after")["points"] == 7


def test_a_pickle_is_never_opened():
    np.save("objects.npy", np.array([{}, {}]))
    assert "never opened" in refusal("inspect", "objects.npy")


@pytest.mark.parametrize("name", WRITERS)
def test_random_damage_gives_points_or_our_error(name):
    whole, rng, refused = written(name), np.random.default_rng(0), 0
    for _ in range(120):
        data, at = bytearray(whole), int(len(whole) * rng.random() ** 2)
        inserts = [b"", b"-", b"99999999999", b"\n", b"nan", b"1e999", b'"', b"\0", rng.bytes(4)]
        data[at : at + rng.choice([0, 1, 4, 30, len(whole)])] = inserts[rng.integers(len(inserts))]
        Path(name).write_bytes(data)
        try:
            assert np.isfinite(read_shape(name).cloud(10)).all()
        except BoswError as error:
            assert str(error).startswith(f"{name}: ") and "\n" not in str(error)
            refused += 1
    assert refused


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_a_mesh_of_any_size_is_sampled_by_area(scale):
    Path("a.off").write_text(f"OFF 3 1 0\n0 0 0\n{scale} 0 0\n0 {scale} 0\n3 0 1 2\n")
    assert (read_shape("a.off").cloud(900) / scale).mean(0) == pytest.approx([1 / 3, 1 / 3, 0], abs=0.03)
