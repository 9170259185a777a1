import sys
from pathlib import Path

import numpy as np
import pytest
import trimesh
from scipy.spatial import KDTree
from support import CUBE, CUBE_FACES, bosw, bosw_json, make_clouds, process, refusal, rows_of, write_ply

from bosw_lightning import GenerationScores
from bosw_lightning.core.io import write_cloud
from bosw_lightning.nn.tools.two_sample import two_sample_test

CLOUDS = make_clouds(6, 64).astype(float)
NAMES = ["chair/10", "chair/2", "chair/=1+1", "lamp/10", "lamp/2", "lamp/3"]
SHIFTS = 0.001 * np.arange(1, 7)


@pytest.fixture
def folders():
    for name, cloud, shift in zip(NAMES, CLOUDS, SHIFTS):
        write_cloud(Path(f"outputs/{name}.npy"), cloud + [shift, 0, 0])
        write_cloud(Path(f"targets/{name}.ply"), cloud)


def test_folders_pair_by_name_and_give_rows_classes_and_a_picture(folders):
    found = bosw_json("score", "outputs", "targets", "-o", "scores.csv", "--worst_by", "w2")
    assert found["pairs"] == 6 and found["fscore_threshold"] == 0.01
    assert [found[name] for name in ("cd_l1", "emd", "w2")] == pytest.approx([SHIFTS.mean()] * 3, rel=1e-3)
    assert [float(row["cd_l1"]) for row in rows_of("scores.csv")] == pytest.approx(SHIFTS, rel=1e-3)
    assert [float(row["hausdorff"]) for row in rows_of("scores_classes.csv")] == pytest.approx([0.002, 0.005], rel=1e-3)
    assert Path("scores_worst.png").read_bytes().startswith(b"\x89PNG")


def test_arrays_pair_by_order_and_other_frames_get_a_warning():
    np.save("a.npy", CLOUDS)
    np.save("b.npy", 100 * CLOUDS + 7)
    np.save("few.npy", CLOUDS[:5])
    assert "different frames" in bosw("score", "a.npy", "b.npy").err
    assert bosw_json("score", "a.npy", "b.npy", "--normalise")["emd"] < 1e-6
    assert "no partner" in refusal("score", "a.npy", "few.npy")


def test_two_files_give_each_points_error():
    x, y = CLOUDS[0], CLOUDS[1, :50]
    np.savetxt("a.xyz", x)
    np.savetxt("b.xyz", y)
    bosw("score", "a.xyz", "b.xyz", "-o", "errors.ply")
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


def test_absent_empty_and_nan_outputs_stop_the_scoring_or_are_counted(folders):
    Path("outputs/lamp/3.npy").unlink()
    np.save("outputs/chair/2.npy", np.empty((0, 3)))
    np.save("outputs/chair/10.npy", np.r_[CLOUDS[0], [[np.nan] * 3]])
    said = refusal("score", "outputs", "targets")
    assert all(name in said for name in ("lamp/3", "chair/2", "chair/10", "--skip_missing"))
    found = bosw_json("score", "outputs", "targets", "--skip_missing", "-o", "scores.csv")
    assert (found["pairs"], found["missing"], rows_of("scores.csv")[0]["missing"]) == (3, 3, "3")
    assert found["cd_l1"] == pytest.approx(0.004) and found["class_means"]["cd_l1"] == pytest.approx(0.00375)

    np.save("stack.npy", np.r_[CLOUDS[:5], np.nan * CLOUDS[:1]])
    np.save("whole.npy", CLOUDS)
    assert "stack.npy[5]" in refusal("score", "stack.npy", "whole.npy")
    assert bosw_json("score", "stack.npy", "whole.npy", "--skip_missing")["missing"] == 1


def test_names_in_an_array_decide_the_pairs():
    np.savez("targets.npz", points=CLOUDS[:3], names=["c", "a", "b"])
    for name, cloud in zip("cab", CLOUDS):
        write_cloud(Path(f"outputs/{name}.ply"), cloud)
    assert bosw_json("score", "outputs", "targets.npz")["hausdorff"] == 0


def test_several_methods_make_a_table(folders):
    for number, (name, cloud) in enumerate(zip(NAMES, CLOUDS)):
        write_cloud(Path(f"a_b&|c/{name}.npy"), cloud + [0.003 if number else 0.0005, 0, 0])
    words = ["score", "outputs", "a_b&|c", "targets", "--no_emd", "--fscore_threshold=0.0035,0.1"]
    found = bosw_json(*words, "-o", "table.md")
    duel = found["comparison"]["cd_l1"]
    assert (duel["best"], duel["difference"]) == ("a_b&|c", pytest.approx(-0.0055 / 6, rel=1e-3))
    assert duel["interval"][0] < duel["difference"] < duel["interval"][1] and duel["won"] >= 4
    assert [found["methods"]["outputs"][name] for name in ("fscore", "fscore@0.1")] == [0.5, 1]
    markdown = Path("table.md").read_text(encoding="utf-8")
    assert (
        "| method | CD-ℓ₁ ↓ |" in markdown and "| a_b\\&\\|c | 0.0026 ± 0.0004 |" in markdown and "--no_emd" in markdown
    )
    bosw(*words, "-o", "table.tex")
    assert r"a\_b\&\textbar{}c & 0.0026 $\pm$ 0.0004" in Path("table.tex").read_text(encoding="utf-8")
    bosw(*words, "-o", "table.csv")
    assert len(rows_of("table.csv")) == 12 and rows_of("table_classes.csv")[-1]["version"] == found["version"]


def test_one_score_has_its_scale_and_the_classes_as_columns(folders):
    for side in ("outputs", "targets"):
        Path(side, "lamp").rename(Path(side, "all"))
    for name, cloud, shift in zip(NAMES[1:], CLOUDS[1:], SHIFTS[1:]):
        write_cloud(Path(f"better/{name.replace('lamp', 'all')}.npy"), cloud + [shift - 0.001, 0, 0])
    report = bosw_json("score", "outputs", "better", "targets", "--scores=1000*cd_l1", "--skip_missing", "-o=t.md")
    assert (
        report["methods"]["better"]["cd_l1"] == pytest.approx(0.003, rel=1e-3)
        and "emd" not in report["methods"]["better"]
    )
    table = Path("t.md").read_text(encoding="utf-8")
    assert "1000 × CD-ℓ₁ ↓" in table and "| method | all | chair | mean over: classes | mean over: shapes |" in table
    assert "| better | **4.0" in table and table.count("better lacks 1") == 1
    assert "Did you mean 'cd_l1'" in refusal("score", "outputs", "targets", "--scores=cd_11")


def test_a_scan_against_its_mesh_has_signed_errors():
    offsets = np.random.default_rng(0).uniform(-0.01, 0.01, 300)
    scan = np.column_stack([np.random.default_rng(1).uniform(0.1, 0.9, (300, 2)), 1 + offsets])
    np.save("scan.npy", np.r_[scan, [[1.3, 1.4, 1], [-0.1, -0.2, -0.2]]])
    bosw("score", "scan.npy", write_ply("cad.ply", CUBE, CUBE_FACES), "-o", "errors.ply", "--no_emd")
    signed = trimesh.load("errors.ply").metadata["_ply_raw"]["vertex"]["data"]["scalar_signed_error"]
    np.testing.assert_allclose(signed, [*offsets, 0.5, 0.3], atol=1e-7)


def test_unpaired_clouds_are_thinned_to_the_protocols_size():
    np.save("a.npy", make_clouds(2, 2100))
    assert "on 2,048 points" in bosw_json("score", "a.npy", "a.npy", "--unpaired")["conventions"]
    assert "on 50 points" in bosw_json("score", "a.npy", "a.npy", "--unpaired", "--n_points=50")["conventions"]


def test_the_test_counts_repeats_once_sees_a_bump_and_only_a_clear_difference_on_a_grid():
    rng = np.random.default_rng(0)

    def p_value(x, y):
        return two_sample_test(x, y, 16, 0, False).p_value

    repeated = [p_value(*(rng.random((150, 3)).repeat(8, 0) for _ in range(2))) for _ in range(12)]
    assert sum(chance < 0.05 for chance in repeated) <= 2

    def bumped(places, height):
        bump = height * (np.linalg.norm(places - 0.5, axis=1) < 0.1)
        return np.column_stack([places, bump + 1e-4 * rng.standard_normal(len(places))])

    grid = np.indices((40, 40)).reshape(2, -1).T / 40
    assert p_value(bumped(grid, 0), bumped(grid, 0.02)) is None
    assert p_value(grid, grid + 1 / 80) is None and p_value(grid, grid * [1.25, 1]) < 0.01
    lines = np.indices((200, 20)).reshape(2, -1).T / [200, 20]
    assert p_value(lines, lines + [0, 1 / 160]) is None
    assert p_value(bumped(rng.random((1600, 2)), 0), bumped(rng.random((1600, 2)), 0.05)) < 0.05
    assert p_value(*(rng.random((200, 3)).repeat(5, 0) + 1e-4 * rng.random((1000, 3)) for _ in range(2))) is None


def test_scoring_inspecting_and_transport_load_no_torch_and_a_loss_no_compiler(folders):
    program = """
import sys, bosw_lightning as bosw
from bosw_lightning import cli
for words in ("score outputs targets", "inspect targets", "prepare targets -o a.h5"):
    assert cli.run(words.split()) == 0
bosw.optimal_transport([[0.0, 1]], [[1.0, 1], [2, 2]]).potentials
assert "torch" not in sys.modules
import torch
bosw.SlicedChamferLoss()(torch.rand(9, 3, requires_grad=True), torch.rand(9, 3)).backward()
print(sorted({"torch._dynamo", "matplotlib", "lightning"} & sys.modules.keys()))
"""
    assert process(sys.executable, "-c", program).out.endswith("[]\n")
