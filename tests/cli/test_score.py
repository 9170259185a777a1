import csv
from pathlib import Path

import numpy as np
import pytest
import trimesh
from scipy.spatial import KDTree
from support import bosw, bosw_json, make_clouds, refusal

from bosw_lightning import GenerationScores
from bosw_lightning.core.io import write_cloud

CLOUDS = make_clouds(6, 64).astype(float)
NAMES = ["chair/10", "chair/2", "chair/=1+1", "lamp/10", "lamp/2", "lamp/3"]
SHIFTS = 0.001 * np.arange(1, 7)


def rows_of(path):
    with open(path, encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def folders():
    for name, cloud, shift in zip(NAMES, CLOUDS, SHIFTS):
        write_cloud(Path(f"outputs/{name}.npy"), cloud + [shift, 0, 0])
        write_cloud(Path(f"targets/{name}.ply"), cloud)


def test_folders_pair_by_name_and_give_rows_classes_and_a_picture(folders):
    found = bosw_json("score", "outputs", "targets", "-o", "scores.csv", "--worst_by", "w2")
    assert found["pairs"] == 6 and "Nothing was rescaled" in found["conventions"]
    assert [found[name] for name in ("cd_l1", "emd", "w2")] == pytest.approx([SHIFTS.mean()] * 3, rel=1e-3)
    assert [float(row["cd_l1"]) for row in rows_of("scores.csv")] == pytest.approx(SHIFTS, rel=1e-3)
    assert [float(row["hausdorff"]) for row in rows_of("scores_classes.csv")] == pytest.approx([0.002, 0.005], rel=1e-3)
    assert Path("scores_worst.png").read_bytes().startswith(b"\x89PNG")


def test_a_file_without_a_partner_is_named(folders):
    Path("outputs/lamp/3.npy").unlink()
    assert "lamp/3.ply" in bosw("score", "outputs", "targets").err


def test_arrays_pair_by_order_and_other_frames_get_a_warning():
    np.save("a.npy", CLOUDS)
    np.save("b.npy", 100 * CLOUDS + 7)
    np.save("few.npy", CLOUDS[:5])
    assert "different frames" in bosw("score", "a.npy", "b.npy").err
    assert bosw_json("score", "a.npy", "b.npy", "--normalise")["emd"] < 1e-6
    assert "no partner" in refusal("score", "a.npy", "few.npy")


def test_two_files_give_each_points_error_and_a_word_on_their_sizes():
    x, y = CLOUDS[0], CLOUDS[1, :50]
    np.savetxt("a.xyz", x)
    np.savetxt("b.xyz", y)
    assert "64 and 50 points" in bosw("score", "a.xyz", "b.xyz", "-o", "errors.ply").out
    errors = trimesh.load("errors.ply").metadata["_ply_raw"]["vertex"]["data"]["scalar_error"]
    np.testing.assert_allclose(errors, KDTree(y).query(x)[0], rtol=1e-5)
    bosw("score", "a.xyz", "b.xyz", "-o", "errors.png")
    assert Path("errors.png").is_file()


def test_unpaired_scores_are_the_metrics():
    np.save("samples.npy", CLOUDS[:3])
    np.save("reference.npy", CLOUDS[3:])
    metric, found = GenerationScores(), bosw_json("score", "samples.npy", "reference.npy", "--unpaired")
    metric.update(CLOUDS[:3], real=False)
    metric.update(CLOUDS[3:], real=True)
    expected = {name: float(value) for name, value in metric.compute().items()}
    assert {name: found[name] for name in expected} == pytest.approx(expected)
    assert found["standard_errors"].keys() == expected.keys()


def test_the_test_tells_two_shapes_from_two_samples_of_one():
    first, second = make_clouds(2, 600)
    np.save("a.npy", first[::2])
    np.save("same.npy", first[1::2])
    np.save("other.npy", second)
    assert bosw_json("distance", "a.npy", "same.npy", "--test")["p_value"] > 0.05
    assert bosw_json("distance", "a.npy", "other.npy", "--test")["p_value"] < 0.01


def test_samples_are_new_seeded_and_drawn(trained):
    for name, seed in (("a", 0), ("again", 0), ("b", 1)):
        assert bosw_json("sample", trained, "-n", 3, "-o", f"{name}.npy", "--seed", seed)["clouds"] == 3
    a, again, b = (np.load(f"{name}.npy") for name in ("a", "again", "b"))
    assert a.shape == (3, 48, 3) and np.array_equal(a, again) and not np.array_equal(a, b)
    assert Path("a.png").is_file()


@pytest.mark.parametrize("command", ["evaluate", "encode", "pairwise", "score"])
def test_no_output_replaces_an_input_or_a_runs_file(command, trained, folders):
    suffix = ".csv" if command in ("evaluate", "score") else ".npz"
    words = [command, *{"pairwise": [], "score": ["outputs"]}.get(command, [trained]), "targets", "--overwrite", "-o"]
    inside = Path(f"targets/lamp/4{suffix}")
    np.savetxt(inside, CLOUDS[0], delimiter=",") if suffix == ".csv" else np.savez(inside, CLOUDS[0])
    before = inside.read_bytes()
    assert "would be lost" in refusal(*words, inside) and inside.read_bytes() == before
    assert "cannot write" in refusal(*words, inside / f"below{suffix}")
    if suffix == ".csv":
        assert "belongs to the run" in refusal(*words, trained / "metrics.csv")
