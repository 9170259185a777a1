from pathlib import Path

import numpy as np
import ot
import pytest
import torch
from support import TINY, bosw, bosw_json, make_clouds, summary

from bosw_lightning.core.sphere import designs
from bosw_lightning.training.csv_logger import read_rows


def flow(*flags):
    bosw("train", "--task=flow", "--wandb.mode=disabled", "--run_dir=run", *flags)
    return {
        row["step"]: 100 * row["flow/w2_squared"] for row in read_rows(Path("run/metrics.csv")) if "flow/sw2" in row
    }


def test_the_flow_is_the_plain_euler_scheme():
    source, target = make_clouds(2, 50).astype(float) + 5_000_000
    np.save("a.npy", source), np.save("b.npy", target)
    scores = flow("--data.source=a.npy", "--data.target=b.npy", "--selector.name=sqsw", "--trainer.max_steps=10")
    z, y, directions = (torch.from_numpy(values) for values in (source, target, designs.spiral(100, 3)))
    for _ in range(10):
        z = z.detach().requires_grad_()
        distance = ((z @ directions.T).sort(0).values - (y @ directions.T).sort(0).values).square().mean().sqrt()
        z = z - 0.01 * 50 * torch.autograd.grad(distance, z)[0]
    np.testing.assert_allclose(np.load("run/final.npy"), z.detach(), atol=1e-4, rtol=0)
    costs = ot.dist(np.load("run/final.npy") - 5_000_000, target - 5_000_000)
    assert scores == {10: pytest.approx(100 * ot.emd2([], [], costs), rel=1e-5)}


@pytest.mark.parametrize(
    "name, step, low, high", [("sqsw", 500, 0.06, 0.09), ("arbosw", 500, 0, 0.012), ("rbosw", 100, 0, 4.2)]
)
def test_the_flow_on_the_papers_pair(real, name, step, low, high):
    pair = [f"--data.{side}={real}/flow/{side}.npy" for side in ("source", "target")]
    assert (
        low
        < flow(*pair, f"--selector.name={name}", f"--trainer.max_steps={step}", "--model.exact_every=0")[step]
        < high
    )


def test_the_autoencoder_learns(trained):
    rows = read_rows(trained / "metrics.csv")
    assert [row["step"] for row in rows] == list(range(1, 31))
    assert rows[-1]["train/loss"] < 0.8 * rows[0]["train/loss"]
    assert rows[-1]["val/sw2"] < rows[-1]["val/emd"] < rows[-1]["val/w2"]


@pytest.mark.parametrize(
    "shape, dtype, flags",
    [
        ((9, 20, 3), np.int16, []),
        ((1, 20, 3), np.float64, []),
        ((9, 1, 3), np.float32, []),
        ((9, 20, 6), np.float16, ["--data.columns=xyz"]),
        ((9, 20, 5), np.float32, ["--data.columns=all", "--data.align=true", "--data.shared_scale=true"]),
        ((9, 20, 3), np.float32, ["--trainer.precision=bf16-true"]),
        ((9, 20, 3), np.float32, ["--trainer.precision=64-true", "--model.optimizer=adamw"]),
        ((9, 20, 3), np.float32, ["--trainer.gradient_clip_val=1", "--trainer.limit_val_batches=1"]),
    ],
)
def test_unusual_sets_and_precisions_train(shape, dtype, flags):
    np.save("set.npy", (100 * np.random.default_rng(0).random(shape)).astype(dtype))
    bosw("train", *TINY, "--data.root=set.npy", "--run_dir=run", *flags)
    is_held_out = shape[0] > 2 and shape[1] > 2  # all clouds of one or two points are copies, once they are normalised
    assert 0 < summary("run")["metrics"]["val/sw2" if is_held_out else "train/loss"] < 2
    bosw("reconstruct", "run", "set.npy", "-o", "out.npy")
    assert np.load("out.npy").shape[:2] == (shape[0], 32)


@pytest.mark.parametrize("config", ["ae_fast", "ae_best"])
def test_a_run_on_each_device_scores_as_a_cpu_scores_its_weights(clouds, device, config):
    flags = [f"--trainer.accelerator={device}", "--trainer.devices=1", "--data.rotate=true", "--data.jitter=0.01"]
    bosw("train", "--config", config, *TINY, f"--data.root={clouds}", *flags, "--run_dir=run")
    assert summary("run")["device"] == device
    assert bosw_json("evaluate", "run")["val/sw2"] == pytest.approx(summary("run")["metrics"]["val/sw2"], rel=1e-3)
