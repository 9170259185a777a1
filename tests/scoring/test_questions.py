"""A score rests on no guess: it is the same however a pair is stored, or else it asks."""

import os
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.spatial import ConvexHull
from scipy.spatial.distance import cdist
from support import bosw, bosw_json, make_clouds, refusal, write_ply

from bosw_lightning import score
from bosw_lightning.core.io import write_cloud

TARGETS = make_clouds(12, 60).astype(float)
OUTPUTS = TARGETS + 0.005 * np.random.default_rng(0).standard_normal(TARGETS.shape)
CHEAP = ("cd_l1", "cd_l2", "fscore", "dcd", "hausdorff")


def cd_l1(outputs, targets):
    apart = [cdist(*pair) for pair in zip(outputs, targets)]
    return pytest.approx(np.mean([(each.min(0).mean() + each.min(1).mean()) / 2 for each in apart]), rel=1e-5)


def scored(outputs, targets, **flags):
    return score(outputs, targets, no_emd=True, **flags)


def saved(name, cloud):
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".npz":
        np.savez(path, points=cloud)
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["data"] = cloud
    else:
        write_cloud(path, cloud)
    return path


def folder(root, names, clouds):
    for name, cloud in zip(names, clouds):
        saved(f"{root}/{name}", cloud)
    return root


@pytest.mark.parametrize("seed", range(12))
def test_a_score_is_the_same_in_any_format_name_order_place_and_unit(seed):
    rng = np.random.default_rng(seed)
    expected = scored(OUTPUTS[:5], TARGETS[:5])
    unit = rng.choice([1, 1e-3, 40, 1000])
    shift = unit * rng.choice([0, 1e4]) * rng.random(3)
    names = [f"{rng.choice(['a', 'b/c'])}/{number}" for number in rng.choice(200, 5, replace=False)]
    sides = []
    for side, clouds in (("outputs", OUTPUTS), ("targets", TARGETS)):
        clouds = rng.permutation(clouds[:5], axis=1) * unit + shift
        suffix = rng.choice([".npy", ".npz", ".h5", ".ply", ".xyz", ".csv", "stack"])
        if suffix == "stack":
            order = rng.permutation(5)
            np.savez(f"{side}.npz", points=clouds[order], names=np.array(names)[order])
            sides.append(f"{side}.npz")
        else:
            sides.append(folder(side, [name + suffix for name in names], clouds))
    found = scored(*sides, fscore_threshold=0.01 * unit)
    powers = {"cd_l1": 1, "cd_l2": 2, "hausdorff": 1}
    assert [found[name] / unit ** powers.get(name, 0) for name in CHEAP] == pytest.approx(
        [expected[name] for name in CHEAP], rel=1e-6
    )


@pytest.mark.parametrize("form", [".npy", ".npz", ".txt", ".csv", "array", "stack", "groups"])
@pytest.mark.parametrize("doubt", ["zeros", "columns"])
def test_zeros_and_further_columns_get_a_question_in_every_form(form, doubt):
    output, target = OUTPUTS[0].copy(), TARGETS[0]
    if doubt == "zeros":
        output[:20] = 0
        answers = {"points": cd_l1([output], [target]), "absent": cd_l1([output[20:]], [target])}
    else:
        output, target = (np.c_[cloud, np.random.default_rng(k).random(60)] for k, cloud in enumerate((output, target)))
        answers = {"all": cd_l1([output], [target]), "xyz": cd_l1([output[:, :3]], [target[:, :3]])}
    sides = [output, target]
    if form == "stack":
        sides = [saved(f"{name}.npy", np.stack([cloud] * 2)) for name, cloud in zip("ab", sides)]
    elif form == "groups":
        for name, cloud in zip("ab", sides):
            with h5py.File(f"{name}.h5", "w") as file:
                file["one/points"] = file["two/points"] = cloud
        sides = ["a.h5", "b.h5"]
    elif form != "array":
        sides = [saved(name + form, cloud) for name, cloud in zip("ab", sides)]
        assert f"--{doubt}" in refusal("distance", *sides)
    with pytest.raises(ValueError, match=doubt):
        scored(*sides, skip_missing=True)
    for answer, right in answers.items():
        found = scored(*sides, **{doubt: answer})
        assert found["cd_l1"] == right and bool(found["read"]["targets"]["columns"] == 4) == (answer == "all")


def test_stated_facts_need_no_flag():
    normals = TARGETS[0] / np.linalg.norm(TARGETS[0], axis=1, keepdims=True)
    np.savez("a.npz", pred=OUTPUTS[0], normals=normals, colors=normals**2, pose=np.eye(4), scale=2.0)
    np.savetxt("b.txt", np.c_[TARGETS[0], normals])
    np.savetxt("b.csv", np.c_[normals[:, 0], TARGETS[0]], delimiter=",", header="heat,x,y,z", comments="")
    np.savetxt("b.xyzrgb", np.c_[TARGETS[0], normals**2])
    for target in ("b.txt", "b.csv", "b.xyzrgb"):
        found = scored("a.npz", target)
        assert found["cd_l1"] == cd_l1(OUTPUTS[:1], TARGETS[:1])
    assert found["read"]["a.npz"] == {"key": "pred", "columns": 3, "read_as": "points", "dropped": 0}
    np.savez("parts.npz", data=TARGETS[:3], label=np.ones((3, 1)), pid=np.ones((3, 60), int))
    assert scored(OUTPUTS[:3], "parts.npz")["cd_l1"] == cd_l1(OUTPUTS[:3], TARGETS[:3])


@pytest.mark.parametrize("rows", [0, slice(3)], ids=["cloud", "stack"])
def test_of_several_arrays_the_user_names_one(rows):
    np.savez("result.npz", pred=OUTPUTS[rows], points=TARGETS[rows])
    saved("target.npz", TARGETS[rows])
    right = cd_l1(OUTPUTS[rows].reshape(-1, 60, 3), TARGETS[rows].reshape(-1, 60, 3))
    assert "--key" in refusal("score", "result.npz", "target.npz")
    assert scored("result.npz", "target.npz", key="pred")["cd_l1"] == right
    assert scored("result.npz", "result.npz", key="pred,points")["cd_l1"] == right
    assert "no array 'pred'" in refusal("score", "target.npz", "target.npz", "--key=pred")


def test_a_mesh_that_lost_its_faces_gets_a_question():
    vertices = np.random.default_rng(0).standard_normal((800, 3))
    vertices /= np.linalg.norm(vertices, axis=1, keepdims=True)
    faces = ConvexHull(vertices).simplices
    files = (
        write_ply("ruined.ply", vertices, faces[vertices[faces, 2].mean(1) < -0.9]),
        write_ply("b.ply", vertices, faces),
    )
    assert "--read_as mesh" in refusal("score", *files)
    assert scored(*files, read_as="mesh")["completeness"] > 0.8


def test_two_files_of_one_stem_get_a_question_whose_offer_works():
    folder("targets", ["0.npy", "1.npy"], TARGETS)
    folder("outputs", ["0.npy", "1.npy"], TARGETS)
    folder("outputs", ["0.xyz", "1.xyz"], OUTPUTS)
    assert "--exclude 'outputs/*.npy'" in refusal("score", "outputs", "targets")
    assert scored("outputs", "targets", exclude="outputs/*.npy")["cd_l1"] == cd_l1(OUTPUTS[:2], TARGETS)


@pytest.mark.parametrize(
    "outputs, targets",
    [
        (["x.ply", "Y.ply"], ["a/test/x.npy", "b/test/y.npy"]),
        (["a/x.ply", "b/x.ply"], ["a/test/x.npy", "b/test/x.npy"]),
        (["a/x.ply", "x.ply"], ["a/x.npy", "b/x.npy"]),
        (["chair/x.ply", "chair/y.ply"], ["03001627/x/pointcloud.npz", "03001627/y/pointcloud.npz"]),
        (["a/x/mesh.ply", "a/y/mesh.ply"], ["a/x/pointcloud.npz", "a/y/pointcloud.npz"]),
        (["x.ply", "y.ply"], ["x/scan/truth.npy", "y/scan/truth.npy"]),
    ],
)
def test_names_that_agree_pair(outputs, targets):
    found = scored(folder("outputs", outputs, OUTPUTS), folder("targets", targets, TARGETS))
    assert (found["cd_l1"], found["paired_by"]) == (cd_l1(OUTPUTS[:2], TARGETS), "name")


@pytest.mark.parametrize(
    "outputs, targets",
    [
        (["scene3/0.npy", "scene3/1.npy"], ["scene2/0.npy", "scene2/1.npy"]),
        (["0.npy", "1.npy"], ["a/0.npy", "b/0.npy"]),
        (["a/1.npy", "b/1.npy"], ["a/0.npy", "b/0.npy"]),
        (["x_pred.npy", "y_pred.npy"], ["x.npy", "y.npy"]),
    ],
)
def test_names_that_do_not_agree_pair_only_by_order_and_on_request(outputs, targets):
    sides = folder("outputs", outputs, OUTPUTS), folder("targets", targets, TARGETS)
    assert "--pair_by order" in refusal("score", *sides, "--skip_missing")
    assert scored(*sides, pair_by="order")["cd_l1"] == cd_l1(OUTPUTS[:2], TARGETS)


def test_the_order_is_that_of_the_numbers_or_of_the_splits_list():
    right = cd_l1(OUTPUTS, TARGETS)
    folder("batches", [f"batch_{number}.npy" for number in range(12)], OUTPUTS[:, None])
    assert "--pair_by order" in refusal("score", "batches", saved("targets.npy", TARGETS))
    assert scored("batches", TARGETS, pair_by="order")["cd_l1"] == right
    names = [f"shape{number}" for number in np.random.default_rng(0).permutation(12)]
    folder("listed", [f"{name}.npy" for name in names], TARGETS)
    Path("listed/test.txt").write_text("\n".join(names))
    assert "--pair_by order" in refusal("score", saved("outputs.npy", OUTPUTS), "listed")
    assert scored(OUTPUTS, "listed", pair_by="order")["cd_l1"] == right


def test_a_name_that_is_not_utf8_pairs_after_prepare():
    names = [os.fsdecode(b"caf\xe9.npy"), os.fsdecode(b"caf\xe8.npy")]
    bosw("prepare", folder("outputs", names, OUTPUTS), "-o", "outputs.h5")
    found = bosw_json("score", "outputs.h5", folder("targets", names, TARGETS), "-o", "scores.csv")
    assert found["cd_l1"] == cd_l1(OUTPUTS[:2], TARGETS)
