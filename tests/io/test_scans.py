"""Scanners' formats, glTF, loosely written meshes, and HDF5 files that hold less than they seem to."""

import json
import struct
from pathlib import Path

import h5py
import laspy
import numpy as np
import pytest
import trimesh
from support import bosw, bosw_json, refusal

from bosw_lightning.core.io import read_shape

POINTS = np.random.default_rng(0).uniform(1, 9, (30, 3)).round(3)
BOX = trimesh.creation.box((1.5, 2, 3))


def test_every_case_from_the_bug_reports(real):
    for case in json.loads((real / "cases/cases.json").read_text()):
        path, right = real / "cases" / case["path"], case["right"]
        if "refuse" in right:
            line = refusal("inspect", path).replace(str(path), "")
            assert any(word in line for word in right["refuse"]), line
        elif "splits" in right:
            assert bosw_json("inspect", path)["splits"] == right["splits"], path
        else:
            found = bosw_json("inspect", path)
            assert found["min"] + found["max"] == pytest.approx(
                right["bbox_min"] + right["bbox_max"], abs=1e-5, rel=0
            ), path
            assert (found["points"], found.get("area", 0)) == (
                right["vertex_count"],
                pytest.approx(right.get("area", 0), rel=1e-5),
            ), path


@pytest.mark.parametrize("name, version, form", [("a.las", "1.2", 3), ("a.laz", "1.4", 6)])
def test_a_survey_keeps_its_millimetres_and_is_refused_when_cut(name, version, form):
    header = laspy.LasHeader(version=version, point_format=form)
    header.scales, header.offsets = [0.001] * 3, [512_000, 5_403_000, 0]
    survey = laspy.LasData(header)
    survey.xyz = POINTS + header.offsets
    survey.write(name)
    np.testing.assert_allclose(read_shape(name).points, POINTS + header.offsets, atol=1e-6, rtol=0)
    Path(name).write_bytes(Path(name).read_bytes()[:-100])
    assert "cut short" in refusal("inspect", name)


def rows(values):
    return [" ".join(map(str, row)) for row in values]


TURN = [[0, 1, 0, 0], [-1, 0, 0, 0], [0, 0, 1, 0], [100, 0, 0, 1]]
TURNED = POINTS[:, [1, 0, 2]] * [-1, 1, 1]
PTX = ["31", "1", *rows(np.zeros((4, 3))), *rows(TURN), "0 0 0 0.5", *(f"{row} 0.5" for row in rows(POINTS))]
TEXTS = {
    "a.ptx": (PTX * 2, np.tile(TURNED + [100, 0, 0], (2, 1))),
    "a.xyzn": (rows(np.hstack([POINTS, -POINTS])), POINTS),
    "a.xyzrgb": (rows(np.hstack([POINTS, POINTS / 10])), POINTS),
    "points3D.txt": (
        [
            "# POINT3D_ID, X, Y, Z",
            *(f"{7 * at} {row} 1 2 3 0.5{' 4 5' * (at % 3)}" for at, row in enumerate(rows(POINTS))),
        ],
        POINTS,
    ),
}


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize(
    "end, encoding, separator, mark",
    [
        ("\n", "utf-8", " ", "."),
        ("\r\n", "utf-16", "\t", ","),
        ("\r", "utf-8-sig", ",", "."),
        ("\r\n", "cp1252", ";", ","),
    ],
)
def test_a_text_format_reads_the_same_however_it_is_saved(name, end, encoding, separator, mark):
    lines, expected = TEXTS[name]
    saved = [line if line[0] == "#" else line.replace(".", mark).replace(" ", separator) for line in lines]
    Path(name).write_bytes((end.join(saved) + end).encode(encoding))
    np.testing.assert_allclose(read_shape(name).points, expected)


def test_binary_scans():
    np.hstack([POINTS, np.ones((30, 1))]).astype("<f4").tofile("000001.bin")
    (five := np.hstack([POINTS - 5, np.ones((30, 2))]).astype("<f4")).tofile("sweep.pcd.bin")
    records = [
        struct.pack("<Q3d3BdQ", at, *point, 0, 0, 0, 0.5, at % 2) + bytes(8 * (at % 2))
        for at, point in enumerate(POINTS)
    ]
    Path("points3D.bin").write_bytes(struct.pack("<Q", 30) + b"".join(records))
    for name, shift in (("000001.bin", 0), ("sweep.pcd.bin", 5), ("points3D.bin", 0)):
        np.testing.assert_allclose(read_shape(name).points + shift, POINTS, atol=1e-6)
    five[:28].tofile("unmarked.bin")
    Path("weights.bin").write_bytes(np.random.default_rng(0).bytes(1600))
    assert all("not a KITTI scan" in refusal("inspect", name) for name in ("unmarked.bin", "weights.bin"))


def write_gltf(folder, edit=lambda document: None):
    scene = trimesh.Scene()
    scene.add_geometry(BOX, "parent", transform=trimesh.transformations.translation_matrix([5_000_000, 0, 0]))
    scene.add_geometry(BOX, "child", parent_node_name="parent", transform=np.diag([2.0, 2, 2, 1]))
    Path(folder).mkdir()
    for name, data in trimesh.exchange.gltf.export_gltf(scene, merge_buffers=True).items():
        Path(folder, name).write_bytes(data)
    edit(document := json.loads(Path(folder, "model.gltf").read_text()))
    Path(folder, "model.gltf").write_text(json.dumps(document))
    return Path(folder, "model.gltf")


def test_a_gltf_applies_its_nodes_transforms_and_its_buffer_is_no_scan():
    found = bosw_json("inspect", write_gltf("set"))
    assert found["area"] == pytest.approx(5 * BOX.area) and found["max"] == [5_000_001.5, 2, 3]
    assert list(bosw_json("inspect", "set")["passed_over"]) == ["a glTF's buffer"]


@pytest.mark.parametrize("uri", ["../other.bin", "%2e%2e/other.bin", "link.bin", "ABSOLUTE", "file:other.bin"])
def test_a_gltf_reads_nothing_outside_its_folder(uri):
    uri = uri.replace("ABSOLUTE", str(Path("other.bin").absolute()))
    model = write_gltf("set", lambda document: document["buffers"][0].update(uri=uri))
    next(Path("set").glob("*.bin")).rename("other.bin")
    Path("set/link.bin").symlink_to("../other.bin")
    assert "outside its folder" in refusal("inspect", model)


def test_what_is_not_supported_names_a_way_out():
    Path("a.e57").write_bytes(b"ASTM-E57" + bytes(99))
    assert "CloudCompare" in refusal("inspect", "a.e57")
    packed = write_gltf("set", lambda document: document.update(extensionsRequired=["KHR_draco_mesh_compression"]))
    assert "draco" in refusal("inspect", packed)


@pytest.mark.parametrize(
    "kind, edit",
    [
        *(
            (kind, lambda text: text.replace("0.75", "0,75").replace(".", ",").replace("1,0\ncomment", "1.0\ncomment"))
            for kind in ("obj", "off", "stl_ascii")
        ),
        (
            "obj",
            lambda text: (
                "# from C:\\models\\\ng part\\\n" + text.partition("\n")[2].replace("f ", "f \\\n") + "\nf 1 2\n"
            ),
        ),
        ("off", lambda text: text.removeprefix("OFF\n")),
        (
            "stl_ascii",
            lambda text: text.partition("\n")[2].replace("\n", " ").replace("endsolid", "\nEND SOLID vertex 1 a"),
        ),
    ],
)
def test_a_loosely_written_mesh_is_whole(kind, edit):
    Path(name := f"box.{kind[:3]}").write_text(edit(BOX.export(file_type=kind)))
    assert read_shape(name).areas.sum() == pytest.approx(BOX.area)


def test_an_stl_without_its_count_is_read_unless_it_is_cut():
    data = BOX.export(file_type="stl")
    Path("a.stl").write_bytes(data[:80] + bytes(4) + data[84:])
    assert read_shape("a.stl").areas.sum() == pytest.approx(BOX.area)
    Path("a.stl").write_bytes(data[:80] + bytes(4) + data[84:-20])
    Path("b.stl").write_text(BOX.export(file_type="stl_ascii").rpartition("facet normal")[0])
    assert all("cut short" in refusal("inspect", name) for name in ("a.stl", "b.stl"))


def test_hdf5_with_an_array_for_each_axis():
    with h5py.File("a.h5", "w") as file:
        file.update({f"scan/{axis}": column for axis, column in zip("XYZ", POINTS.T)} | {"scan/rgb": 0 * POINTS})
    np.testing.assert_array_equal(read_shape("a.h5").points, POINTS)


def test_hdf5_that_would_be_read_as_zeros_is_refused():
    with h5py.File("chunks.h5", "w") as file:
        file.create_dataset("data", (4, 30, 3), "f4", chunks=(1, 30, 3))[:3] = POINTS
    with h5py.File("packed.h5", "w") as file:
        file.create_dataset("data", data=np.zeros((4_000_000, 3), "f4"), compression="gzip", chunks=(1 << 20, 3))
    with h5py.File("source.h5", "w") as file:
        file["data"] = [POINTS] * 4
    with h5py.File("virtual.h5", "w") as file:
        layout = h5py.VirtualLayout((4, 30, 3), "f8")
        layout[:] = h5py.VirtualSource("source.h5", "data", (4, 30, 3))
        file.create_virtual_dataset("data", layout)
    assert bosw_json("inspect", "virtual.h5")["splits"] == {"train": 4}
    Path("source.h5").unlink()
    for name, cause in (
        ("chunks", "3 of its 4 chunks"),
        ("virtual", "source.h5 is missing"),
        ("packed", "header claims"),
    ):
        assert cause in refusal("inspect", f"{name}.h5")


def test_an_oversized_text_ply_is_refused_without_being_read():
    with open("a.ply", "wb") as file:
        file.write(b"ply\nformat ascii 1.0\nelement vertex 9\nproperty float x\nend_header\n")
        file.truncate(2**30 + 999)
    assert "the limit is 1 GiB" in refusal("inspect", "a.ply")


def test_a_name_stays_on_one_line_and_keeps_its_spaces():
    Path(name := "a\u2028b\xa0c.ply").touch()
    assert "a\\u2028b\xa0c.ply" in refusal("inspect", name)


def test_a_name_cannot_act_on_a_table_a_figure_or_the_terminal(trained):
    from xml.etree import ElementTree

    Path("set").mkdir()
    for name in ("a\r=1+1.npy", "\x1b[2Jb.npy", "\x1b[2J.ply"):
        Path("set", name).touch() if name.endswith("ply") else np.save(Path("set", name), POINTS)
    out, err = bosw("evaluate", trained, "set", "-o=scores.csv", "--picture=worst.svg")
    listed = bosw("similar", trained, "set/a\r=1+1.npy", "--among=set").out
    assert "\x1b" not in out + err + listed and "\\x1b[2J.ply" in err and listed.split()[1:] == ["\\x1b[2Jb.npy"]
    assert len(Path("scores.csv").read_bytes().splitlines()) == 3 and ElementTree.parse(
        "worst.svg"
    ).getroot().tag.endswith("svg")
