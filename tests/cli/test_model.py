import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from support import TINY, bosw, bosw_json, checkpoint, make_clouds, refusal, rows_of, summary

from bosw_lightning import load_model
from bosw_lightning.core.io import read_shape, write_cloud
from bosw_lightning.core.scoring.options import SCORES

FAR = np.array([665_000, 5_648_000, 230])


@pytest.fixture
def parts(clouds):
    for name, cloud in zip(["=cmd.ply", "nut.xyz", "nut.npy", "$x$ é.ply"], np.load(clouds)):
        write_cloud(Path("parts", name), cloud)
    return "parts"


def test_evaluate_repeats_the_runs_scores(trained):
    found = bosw_json("evaluate", trained)
    for name in ("val/sw2", "val/chamfer"):
        assert found[name] == pytest.approx(summary(trained)["metrics"][name], rel=1e-5)


def test_evaluate_is_reconstruct_and_then_score(trained, parts):
    found = bosw_json("evaluate", trained, parts, "-o", "scores.csv")
    rows = rows_of("scores.csv")
    assert {row["name"] for row in rows} == {"'=cmd.ply", "nut.npy"} and found["trained_on"] == 2
    assert np.mean([float(row["val/w2"]) for row in rows]) == pytest.approx(found["val/w2"])
    assert all(float(row["worst_point"]) ** 2 > float(row["chamfer"]) / 2 for row in rows)
    assert Path("scores_worst.png").stat().st_size > 5000

    np.save("new.npy", 30 * make_clouds(4, 70) + 5)
    bosw("reconstruct", trained, "new.npy", "-o", "rebuilt.npy")
    scored = bosw_json("score", "rebuilt.npy", "new.npy", "--fscore_threshold=3")
    evaluated = bosw_json("evaluate", trained, "new.npy", "--fscore_threshold=3")
    shared = [name for name in SCORES if name in scored]
    assert len(shared) == 12 and [evaluated[name] for name in shared] == pytest.approx(
        [scored[name] for name in shared]
    )


def test_evaluate_scores_each_class_of_the_test_split(trained, clouds):
    for index, cloud in enumerate(make_clouds(7, 50)):
        write_cloud(Path("set", "ab"[index % 2], "test" if index < 3 else "train", f"{index}.npy"), cloud)
    found = bosw_json("evaluate", trained, "set", "--no_exact")
    a, b = found["classes"].values()
    assert (a["clouds"], b["clouds"]) == (2, 1) and found["val/sw2"] == pytest.approx(
        (2 * a["val/sw2"] + b["val/sw2"]) / 3
    )
    assert bosw_json("evaluate", trained, "set", "--split=all", "--categories=a")["clouds"] == 4


def test_codes_and_reconstructions_follow_the_inputs_own_coordinates(trained, clouds):
    cloud, model = np.load(clouds)[0].astype(float), load_model(trained)
    write_cloud(Path("far.csv"), 20 * cloud + FAR)
    bosw("encode", trained, "far.csv", "-o", "codes.npz")
    with np.load("codes.npz") as stored:
        np.testing.assert_allclose(stored["codes"], [model.encode(cloud)], atol=1e-5)
        np.testing.assert_allclose(stored["centres"], [FAR], atol=1e-4, rtol=0)
        assert stored["names"].tolist() == ["far.csv"] and stored["scales"] == pytest.approx([20])
    bosw("reconstruct", trained, "far.csv", "-o", "out.ply")
    np.testing.assert_allclose(read_shape("out.ply").points, 20 * model.reconstruct(cloud) + FAR, atol=1e-3, rtol=0)
    np.testing.assert_allclose(model.reconstruct("far.csv"), read_shape("out.ply").points)


def test_a_dataset_is_reconstructed_into_a_file_for_each_shape(trained, parts):
    bosw("reconstruct", trained, parts, "-o", "out")
    assert len(list(Path("out").glob("*.ply"))) == 4
    assert "exists" in refusal("reconstruct", trained, parts, "-o", "out")
    assert "inside the input" in refusal("reconstruct", trained, parts, "-o", parts, "--overwrite")


def test_similar_finds_the_query_itself_first(trained, clouds):
    np.save("query.npy", 3 * np.load(clouds)[17] + 1)
    matches = bosw_json("similar", trained, "query.npy", "--among", clouds, "-k", 3, "-o", "like.png")["matches"]
    distances = [match["distance"] for match in matches]
    assert matches[0]["name"] == "clouds.npy[17]" and distances[0] < 1e-4 < distances[1] <= distances[2]
    assert Path("like.png").exists()


def test_later_commands_apply_the_runs_preprocessing(clouds):
    bosw("train", *TINY, f"--data.root={clouds}", "--data.align=true", "--data.shared_scale=true", "--run_dir=run")
    cloud, model = np.random.default_rng(0).exponential((0.3, 0.2, 0.1), (90, 3)), load_model("run")
    np.testing.assert_allclose(model.encode(cloud[:, [1, 2, 0]]), model.encode(cloud), atol=1e-5)
    assert np.abs(model.encode(cloud / 2) - model.encode(cloud)).max() > 1e-3


def test_no_command_builds_the_training_selector(trained):
    stored = checkpoint(trained)
    stored["settings"]["selector.name"] = stored["state_dict"]["loss._extra_state"]["name"] = "long_gone.Mine"
    torch.save(stored, "model.ckpt")
    assert bosw_json("evaluate", "model.ckpt") == bosw_json("evaluate", trained)


def test_bad_input(trained, clouds):
    np.save("flat.npy", np.ones((5, 2)))
    shutil.copy(clouds, "no.ckpt")
    bosw(
        "train", "--task=flow", "--data.n_points=9", "--trainer.max_steps=1", "--wandb.mode=disabled", "--run_dir=flow"
    )
    assert "has no checkpoints" in refusal("evaluate", ".")
    assert "no.ckpt is damaged" in refusal("evaluate", "no.ckpt")
    assert "from a flow" in refusal("evaluate", "flow")
    assert "2 coordinates" in refusal("encode", trained, "flat.npy", "-o", "codes.npz")
    assert "'cuda:99' is not available" in refusal("evaluate", trained, "--device=cuda:99")
    assert "one shape" in refusal("similar", trained, clouds, "--among", clouds)
