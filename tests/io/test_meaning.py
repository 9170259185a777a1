"""Files that mean something else than they literally hold."""

import base64
import json
import re
from pathlib import Path

import laspy
import numpy as np
import pytest
from support import CUBE, CUBE_FACES, bosw, bosw_json, make_clouds, on_cube, refusal, write_ply

from bosw_lightning.core.datasets.opening import open_dataset
from bosw_lightning.core.datasets.prepare import Sampling
from bosw_lightning.core.io import ReadOptions, read_shape, write_cloud

POINTS = on_cube(900)


def test_a_marker_and_dummy_faces_get_a_question():
    marker = write_ply("a.ply", np.r_[0.05 * CUBE + 3, POINTS], CUBE_FACES)
    dummies = write_ply("b.ply", POINTS, np.arange(900).reshape(-1, 3))
    for path in (marker, dummies):
        assert "--read_as points" in refusal("inspect", path)
        np.testing.assert_array_equal(read_shape(path, ReadOptions(read_as="points")).cloud(10)[-900:], POINTS)
        assert read_shape(path, ReadOptions(read_as="mesh")).is_mesh
    assert read_shape(write_ply("leftovers.ply", np.r_[CUBE, POINTS], CUBE_FACES)).is_mesh


def test_points_that_are_marked_as_absent_are_dropped():
    np.save("zeros.npy", np.r_[POINTS, np.zeros((100, 3))])
    fields = {f"{name}_{k}": np.zeros(1000) for name in ("f_dc", "scale", "rot") for k in range(3)}
    write_ply("splats.ply", np.r_[POINTS, POINTS[:100]], **fields, opacity=np.repeat([2.0, -6], [900, 100]))
    las = laspy.create(point_format=6, file_version="1.4")
    las.x, las.y, las.z = np.r_[POINTS, POINTS[:100]].T + 9
    las.withheld = np.arange(1000) >= 900
    las.write("withheld.las")
    for name in ("zeros.npy", "splats.ply", "withheld.las"):
        assert [bosw_json("inspect", name)[key] for key in ("points", "dropped")] == [900, 100]


def test_gltf_has_its_morph_its_mirror_and_its_linear_colours():
    arrays = [CUBE, CUBE * [0, 0, 2], np.full((8, 3), 0.214)]
    blob = b"".join(values.astype("<f4").tobytes() for values in arrays) + CUBE_FACES.astype("<u4").tobytes()
    accessors = [
        {"bufferView": 0, "byteOffset": 96 * k, "count": 8, "componentType": 5126, "type": "VEC3"} for k in range(3)
    ]
    accessors.append({"bufferView": 0, "byteOffset": 288, "count": 36, "componentType": 5125, "type": "SCALAR"})
    part = {"attributes": {"POSITION": 0, "COLOR_0": 2}, "indices": 3, "targets": [{"POSITION": 1}]}
    document = {
        "asset": {"version": "2.0"},
        "scenes": [{"nodes": [0]}],
        "nodes": [{"mesh": 0, "scale": [-1, 1, 1]}],
        "meshes": [{"primitives": [part], "weights": [0.5]}],
        "accessors": accessors,
        "bufferViews": [{"buffer": 0, "byteLength": len(blob)}],
        "buffers": [
            {"byteLength": len(blob), "uri": "data:application/octet-stream;base64," + base64.b64encode(blob).decode()}
        ],
    }
    Path("a.gltf").write_text(json.dumps(document))
    features = ("normals", "colors")
    points, normals, colors = np.split(
        read_shape("a.gltf", ReadOptions(features=features)).cloud(200, 0, features), 3, 1
    )
    assert points[:, 2].max() == pytest.approx(2) and (((points - [-0.5, 0.5, 1]) * normals).sum(1) > 0).all()
    np.testing.assert_allclose(colors, 0.5, atol=2e-3)


def test_one_colour_just_past_white_darkens_nothing():
    colors = np.r_[[[1.0000001] * 3], np.full((899, 3), 0.5)]
    shape = read_shape(
        write_ply("a.ply", POINTS, **dict(zip(("red", "green", "blue"), colors.T))), ReadOptions(features=("colors",))
    )
    assert shape.cloud(1, features=["colors"])[-1, 3] == 0.5


def test_a_first_point_of_0_1_2_is_a_point():
    Path("a.xyz").write_text("0 1 2\n0.5 0.25 1.5\n")
    assert bosw_json("inspect", "a.xyz")["points"] == 2


def test_classes_may_number_their_files_alike_and_resolutions_are_offered_whole():
    for number, cloud in enumerate(make_clouds(18, 40)):
        write_cloud(Path(f"set/{'abc'[number % 3]}/{('train', 'test')[number // 9]}/{number // 3 % 3:03}.npy"), cloud)
    assert bosw_json("inspect", "set")["classes"] == dict.fromkeys("abc", 6)
    for size in (128, 256, 512):
        for name, cloud in zip(("mug", "nut", "cog"), make_clouds(3, size)):
            write_cloud(Path(f"sizes/{name}/{name}_{size}.npy"), cloud)
    for glob in re.findall(r"--include '?([^' ;]+)", refusal("inspect", "sizes")):
        assert bosw_json("inspect", "sizes", "--include", glob)["classes"] == {"cog": 1, "mug": 1, "nut": 1}


def test_a_manifest_reads_back_any_name():
    for name, cloud in zip(("a\\b", "line\nbreak", "plain"), make_clouds(3, 20)):
        write_cloud(Path("set", f"{name}.ply"), cloud)
    bosw("inspect", "set", "--manifest", "list.csv")
    assert bosw_json("inspect", "list.csv")["splits"] == {"train": 3}


@pytest.mark.parametrize("damage", ["a byte", "the index"])
def test_a_damaged_cache_is_made_again(damage, monkeypatch):
    monkeypatch.setenv("BOSW_CACHE", str(Path("cache").absolute()))
    for number, cloud in enumerate(make_clouds(3, 20)):
        write_cloud(Path(f"set/{number}.ply"), cloud)
    before = list(open_dataset(Path("set"), Sampling(20)))
    (points,) = Path("cache").rglob("*.bin")
    if damage == "a byte":
        points.write_bytes(b"\x7f" * 4 + points.read_bytes()[4:])
    else:
        points.with_suffix(".json").write_text("{}")
    np.testing.assert_array_equal(list(open_dataset(Path("set"), Sampling(20))), before)
