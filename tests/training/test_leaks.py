"""No score includes a shape that the run trained on."""

from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation
from support import SMALL, TINY, bosw, bosw_json, checkpoint, make_clouds, refusal, summary
from torch import nn
from torch.utils.data import DataLoader

from bosw_lightning import Autoencoder, earth_movers_distance, load_model
from bosw_lightning.core.io import write_cloud

CLOUDS = make_clouds(40, 64).astype(float)


def lay_out(folder, numbers, split=""):
    for number in numbers:
        write_cloud(Path(folder, "ab"[number % 2], split, f"s{number}.npy"), CLOUDS[number])


def test_a_runs_own_folder_is_scored_only_on_what_it_held_out_even_after_a_file_is_added():
    lay_out("set", range(1, 31))
    bosw("train", "--config=classify.yaml", *SMALL["classify"], "--data.root=set", "--run_dir=run")
    before = bosw_json("classify", "run")
    found = bosw_json("classify", "run", "set")
    assert (found["trained_on"], found["accuracy"]) == (27, pytest.approx(summary("run")["metrics"]["val/accuracy"]))
    lay_out("set", [0])
    assert bosw_json("classify", "run") == before and before["clouds"] == 3


def test_rounded_copies_are_left_out_and_the_test_split_chooses_no_checkpoint():
    lay_out("set", range(16), "train")
    lay_out("set", range(16, 20), "test")
    np.savetxt("set/a/test/copy.xyz", 3 * CLOUDS[0][::-1] + 1, "%.5f")
    assert "leaves out 1 shapes" in bosw("train", *TINY, "--data.root=set", "--run_dir=run").err
    assert not Path("run/checkpoints/best.ckpt").exists()
    for command in (["evaluate", "run"], ["evaluate", "run", "set"], ["probe", "run", "set"]):
        found = bosw_json(*command)
        assert (found["clouds"], found["trained_on"]) == (4, 1)
    assert "trained on all 16" in refusal("evaluate", "run", "set", "--split=train")


def test_a_run_inherits_the_axis_the_frame_and_the_record_of_the_one_that_it_starts_from():
    lay_out("first", range(12))
    lay_out("second", range(12, 24))
    bosw("train", *TINY, "--data.root=first", "--data.up_axis=z", "--data.shared_scale=true", "--run_dir=parent")
    for epochs in (1, 2):
        bosw(
            "train",
            *TINY,
            "--data.root=second",
            "--init_from=parent",
            "--run_dir=child",
            f"--trainer.max_epochs={epochs}",
        )
    assert checkpoint("child")["preprocessing"] == checkpoint("parent")["preprocessing"]
    assert bosw_json("evaluate", "child", "first")["trained_on"] == 11


@pytest.mark.parametrize("flag, scored", [("shared_scale=true", 2), ("shared_scale=false", 1), ("align=true", 0)])
def test_a_copy_is_what_the_model_cannot_tell_apart(flag, scored):
    lay_out("set", range(8), "train")
    lay_out("set", [8], "test")
    turned = Rotation.random(random_state=0).apply(CLOUDS[1])
    for name, cloud in {"moved": CLOUDS[0] + 5, "larger": 1.03 * CLOUDS[0], "turned": turned}.items():
        write_cloud(Path(f"set/a/test/{name}.npy"), cloud)
    bosw("train", *TINY, "--data.root=set", f"--data.{flag}", "--trainer.max_steps=1", "--run_dir=run")
    found = bosw_json("evaluate", "run", "set", "--no_emd")
    assert (found["clouds"], found["trained_on"]) == (1 + scored, 3 - scored) and "copies only" in found["conventions"]


class Stream(torch.utils.data.IterableDataset):
    def __init__(self, clouds):
        self.clouds = clouds

    def __iter__(self):
        return iter(self.clouds)


def test_exact_scores_are_spread_over_a_loader_of_any_order_and_unknown_length():
    clouds = (torch.rand(201, 16, 3) - 0.5) * torch.linspace(0.1, 1, 201)[:, None, None]
    trainer = lightning.Trainer(logger=False, enable_progress_bar=False, accelerator="cpu")
    model = Autoencoder(16, latent_dim=8, exact_clouds=40).eval()
    whole = float(earth_movers_distance(model.network(clouds).detach(), clouds, p=2).mean())
    for dataset in (clouds, Stream(clouds.flip(0))):
        (scores,) = trainer.validate(model, DataLoader(dataset, 32), verbose=False)
        assert scores["val/exact_clouds"] == 40 and scores["val/w2"] == pytest.approx(whole, rel=0.06)


def fitted(model, clouds):
    trainer = lightning.Trainer(max_steps=1, logger=False, enable_checkpointing=False, accelerator="cpu")
    trainer.fit(model, DataLoader(clouds, 4))
    trainer.save_checkpoint("model.ckpt")


def test_plain_tensors_are_recorded_too_and_must_fit_the_decoder():
    fitted(Autoencoder(64, latent_dim=8), torch.tensor(CLOUDS[:8]).float())
    np.save("some.npy", CLOUDS[:10])
    assert bosw_json("evaluate", "model.ckpt", "some.npy")["trained_on"] == 8
    with pytest.raises(ValueError, match="from -1 to 1"):
        fitted(Autoencoder(64, latent_dim=8), 5 * torch.tensor(CLOUDS[:8]).float())


class Pooling(nn.Module):
    def __init__(self, dim=3, latent_dim=8, pool="max"):
        super().__init__()
        self.layer, self.reduce = nn.Linear(dim, latent_dim), torch.amax if pool == "max" else torch.mean

    def forward(self, clouds):
        return self.reduce(self.layer(clouds), 1)


def test_an_encoder_that_is_built_otherwise_is_refused():
    fitted(Autoencoder(64, encoder=Pooling(pool="mean")), torch.tensor(CLOUDS[:8]).float())
    assert load_model("model.ckpt", encoder=Pooling(pool="mean")).encode(CLOUDS[0]).shape == (8,)
    for load in (load_model, Autoencoder.load_from_checkpoint):
        with pytest.raises(ValueError, match="encoder=Mine"):
            load("model.ckpt", encoder=Pooling())
