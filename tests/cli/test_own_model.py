"""A run with the user's own classes under every command; fine-tuning; and what can be done with a trained model."""

import shutil
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from support import TINY, assert_same_run, bosw, bosw_json, callback, checkpoint, make_clouds, refusal, summary

from bosw_lightning import load_model
from bosw_lightning.core.io import read_shape, write_cloud

OWN = [f"--model.{part}=my_networks.{part.title()}" for part in ("encoder", "decoder", "loss")]
OWN += ['--model.encoder_options={"width": 5}']
ALLOW = "--allow_import=my_networks"


def onnx_codes(clouds):
    return onnxruntime.InferenceSession("encoder.onnx").run(None, {"clouds": clouds.astype(np.float64)})[0]


def test_every_command_works_on_own_classes_once_they_are_allowed(clouds):
    train = ["train", *TINY, f"--data.root={clouds}", *OWN]
    bosw(*train, "--run_dir=run")
    for code in (143, 0):  # its encoder has dropout
        bosw(*train, "--run_dir=broken", callback("SignalAt", step=7), code=code)
    assert_same_run("run", "broken")
    np.save("a.npy", np.load(clouds)[0])
    for command in (
        ["evaluate", "run"],
        ["encode", "run", clouds, "-o=codes.npz"],
        ["reconstruct", "run", "a.npy", "-o=a.ply"],
        ["similar", "run", "a.npy", "--among", clouds],
        ["interpolate", "run", "a.npy", "a.ply", "-o=between.png"],
        ["export", "run", "-o=encoder.onnx"],
        ["train", *TINY, f"--data.root={clouds}", "--init_from=run", "--run_dir=tuned"],
    ):
        assert "--allow_import my_networks" in refusal(*command)
        bosw(*command, ALLOW)
    batch = np.load(clouds)[:3, :32]
    np.testing.assert_allclose(
        onnx_codes(batch), load_model("run", allow_import=["my_networks"]).encode(batch), atol=1e-5
    )


def test_fine_tuning_starts_from_the_weights_and_outlives_its_source(trained):
    shutil.copytree(trained, "first")
    np.save("other.npy", make_clouds(12, 20))
    tune = [
        "train",
        "--init_from=first",
        "--data.root=other.npy",
        "--model.lr=1e-12",
        "--wandb.mode=disabled",
        "--run_dir=run",
    ]
    assert "decoder.6.weight has shape (144, 1024) in the checkpoint and has shape (60, 1024)" in refusal(
        *tune, "--data.n_points=20"
    )
    bosw(*tune, "--trainer.max_epochs=1")
    shutil.rmtree("first")
    bosw(*tune, "--trainer.max_epochs=2")
    torch.testing.assert_close(
        *(checkpoint(run)["state_dict"]["network.encoder.widen.weight"] for run in (trained, "run"))
    )
    assert summary("run")["step"] == 2


@pytest.mark.parametrize(
    "flags",
    [
        ["--data.up_axis=z"],
        ["--data.align=true", "--model.encoder=patches", '--model.encoder_options={"patches": 6, "neighbours": 5}'],
    ],
)
def test_an_export_takes_raw_clouds_of_any_batch_and_size(clouds, flags):
    bosw("train", *TINY, f"--data.root={clouds}", "--run_dir=run", *flags)
    bosw("export", "run", "-o", "encoder.onnx")
    raw, model = 30 * np.load(clouds) + 100, load_model("run")
    for part in (raw[:1, :32], raw[:7, :32], *([raw[:2, :11]] if len(flags) == 1 else [])):
        np.testing.assert_allclose(onnx_codes(part), model.encode(part), atol=1e-4)
    assert onnx_codes(raw[:3]).shape == (3, 16)


def test_an_interpolation_runs_from_one_reconstruction_to_the_other(trained, clouds):
    ends = np.load(clouds)[:2] * [[[1]], [[5]]] + 3
    np.save("a.npy", ends[0]), np.save("b.npy", ends[1])
    bosw("interpolate", trained, "a.npy", "b.npy", "-o=way", "--steps=3")
    first, middle, last = (read_shape(file).points for file in sorted(Path("way").iterdir()))
    np.testing.assert_allclose([first, last], load_model(trained).reconstruct(ends), atol=1e-4)
    assert first.std() < middle.std() < last.std()


def test_codes_carry_classes_and_splits_and_a_probe_uses_them(trained):
    for at, cloud in enumerate(make_clouds(7 * 8, 200)):
        if at % 7 in (1, 5):  # airplanes and bottles; the test split has its labels swapped in part
            label = "ab"[(at % 7 == 1) ^ (at < 7)]
            write_cloud(Path("set", label, "test" if at < 28 else "train", f"{at}.npy"), cloud)
    bosw("encode", trained, "set", "-o=codes.npz")
    with np.load("codes.npz") as stored:
        assert all(
            name.startswith(f"{a}/{b}/")
            for name, a, b in zip(stored["names"], stored["labels"], stored["splits"], strict=True)
        )
    assert bosw_json("probe", trained, "set")["accuracy"] == 6 / 8
    assert "no test split" in refusal(
        "probe", trained, shutil.copytree("set", "only", ignore=shutil.ignore_patterns("test"))
    )


def test_the_untrained_probe_forgets_the_weights(trained):
    """An encoder that has learnt to give every shape one code is at chance, and a random one is not."""
    for at, cloud in enumerate(make_clouds(7 * 8, 200)):
        if at % 7 in (1, 5):
            write_cloud(Path("set", str(at % 7), "test" if at < 28 else "train", f"{at}.npy"), cloud)
    stored = checkpoint(trained)
    stored["state_dict"]["network.encoder.widen.weight"].zero_()
    torch.save(stored, "blind.ckpt")
    assert bosw_json("probe", "blind.ckpt", "set")["accuracy"] == 0.5
    assert bosw_json("probe", "blind.ckpt", "set", "--untrained")["accuracy"] == 1


def test_compare_gives_the_mean_and_deviation_over_seeds(clouds):
    for seed in (0, 1):
        bosw(
            "train",
            *TINY,
            f"--data.root={clouds}",
            "--trainer.max_steps=1",
            f"--seed_everything={seed}",
            f"--run_dir={seed}",
        )
    (group,), values = bosw_json("compare", 0, 1)["groups"], [summary(run)["metrics"]["val/sw2"] for run in "01"]
    assert group["metrics"]["val/sw2"] == pytest.approx({"mean": np.mean(values), "deviation": np.std(values, ddof=1)})


def test_compare_shows_what_differs(trained, clouds):
    bosw("train", *TINY, f"--data.root={clouds}", "--model.loss=chamfer", "--run_dir=other")
    runs = bosw_json("compare", trained, "other")["runs"]
    assert [(run["name"], run["metrics"]) for run in runs] == [
        ("run", summary(trained)["metrics"]),
        ("other", summary("other")["metrics"]),
    ]
    assert ["model.loss", "sliced", "chamfer"] in map(str.split, bosw("compare", trained, "other").out.splitlines())
    assert {path.name for path in Path().glob("*.png")} == {"compare.png", "compare-2.png"}


def test_a_completion_is_scored_as_in_training_and_lies_where_the_scan_does(clouds):
    bosw("train", *TINY, f"--data.root={clouds}", "--data.crop=0.4", "--run_dir=run")
    assert bosw_json("evaluate", "run")["val/chamfer"] == pytest.approx(
        summary("run")["metrics"]["val/chamfer"], rel=1e-5
    )
    scan, model = np.load(clouds)[0, :25].astype(float), load_model("run")
    np.testing.assert_allclose(model.reconstruct(9 * scan + 5e6), 9 * model.reconstruct(scan) + 5e6, atol=1e-3, rtol=0)


def test_the_doctor_checks_and_times():
    found = bosw_json("doctor", "--device=cpu")
    assert (
        (found["device"], found["backend"]) == ("cpu", "numba")
        and 0 < found["max_error"] < 1e-3
        and found["speedup"] > 0
    )


def test_an_export_keeps_survey_coordinates_and_holds_no_path(clouds):
    bosw("train", "--config=ae_best.yaml", *TINY, f"--data.root={clouds}", "--data.n_points=256", "--run_dir=run")
    bosw("export", "run", "-o=encoder.onnx")
    batch = make_clouds(2, 300).astype(float)
    np.testing.assert_allclose(onnx_codes(batch + 5e6), load_model("run").encode(batch), atol=1e-3)
    assert b".py" not in Path("encoder.onnx").read_bytes()
    for gridded in (np.round(8 * batch), batch.round(2), np.indices((7, 7, 7)).reshape(1, 3, -1).mT / 10):
        np.testing.assert_allclose(onnx_codes(gridded), load_model("run").encode(gridded), atol=1e-4)
