"""The modules and DataModules as a Lightning user meets them, without ``bosw train``."""

import csv
import json
import re
import sys
from pathlib import Path

import lightning
import my_networks
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import (
    BasePredictionWriter,
    EarlyStopping,
    LambdaCallback,
    LearningRateMonitor,
    ModelCheckpoint,
)
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.tuner import Tuner
from support import bosw_json, make_clouds, process
from torch.utils.data import DataLoader, TensorDataset

from bosw_lightning import (
    Autoencoder,
    ColorTransfer,
    GradientFlow,
    PointCloudDataModule,
    SelectorCallback,
    SlicedWassersteinLoss,
    chamfer_distance,
    load_model,
    sliced_wasserstein,
)
from bosw_lightning.core.datasets.demo import demo_landscape

SMALL = {"n_points": 32, "latent_dim": 16, "n_projections": 12, "optimizer": "adam"}


def trainer_with(**options):
    return lightning.Trainer(
        **{"accelerator": "cpu", "enable_progress_bar": False, "enable_model_summary": False} | options
    )


def logged(trainer, name):
    with open(Path(trainer.log_dir, "metrics.csv")) as file:
        return {int(row["step"]): float(row[name]) for row in csv.DictReader(file) if row[name]}


@pytest.fixture
def data(clouds):
    return PointCloudDataModule(clouds, n_points=32, batch_size=8)


def test_fit_validate_test_predict_and_load(data, clouds):
    model, best = Autoencoder(**SMALL, selector="rbosw", schedule="cosine"), ModelCheckpoint(monitor="val/sw2")
    trainer = trainer_with(
        max_epochs=3, callbacks=[best, LearningRateMonitor(), EarlyStopping("val/w2")], log_every_n_steps=2
    )
    trainer.fit(model, data)
    rates = logged(trainer, "lr-Adam")
    assert rates[5] == pytest.approx(1e-3 * (1 + np.cos(np.pi / 3)) / 2) and len(logged(trainer, "val/sw2")) == 3
    assert list(logged(trainer, "train/loss")) == [1, 3, 4, 5, 7, 9, 11, 13, 14]

    loaded = Autoencoder.load_from_checkpoint(best.best_model_path)
    (scores,), (again,) = trainer.test(loaded, data, verbose=False), trainer.validate(loaded, data, verbose=False)
    assert scores["test/sw2"] == again["val/sw2"] == pytest.approx(float(best.best_model_score))
    assert bosw_json("evaluate", best.best_model_path)["val/w2"] == pytest.approx(scores["test/w2"], rel=1e-5)
    opened, evaluation = load_model(best.best_model_path), list(data.sets.test.clouds)
    np.testing.assert_allclose(
        torch.cat(trainer.predict(loaded, data)), opened.decode(opened.encode(evaluation)), atol=1e-5
    )


@pytest.mark.parametrize("saver", [{}, {"save_on_train_epoch_end": False}, {"every_n_train_steps": 7}])
def test_a_stock_resume_ends_as_an_unbroken_run(clouds, saver):
    def fit(callbacks, start=None):
        torch.manual_seed(0)
        model = Autoencoder(**SMALL, selector="arbosw", schedule="cosine")
        data = PointCloudDataModule(clouds, n_points=32, batch_size=8, rotate=True)
        trainer_with(max_epochs=3, callbacks=callbacks, logger=False).fit(model, data, ckpt_path=start)
        return model.network.state_dict()

    whole = fit([ModelCheckpoint("saved", "{step:02}", save_top_k=-1, **saver)])
    torch.testing.assert_close(fit([], min(Path("saved").iterdir())), whole, rtol=0, atol=0)


def test_the_learning_rate_finder_sets_the_rate(data):
    model, trainer = Autoencoder(**SMALL), trainer_with(max_epochs=4, logger=False)
    suggested = Tuner(trainer).lr_find(model, datamodule=data, num_training=20, early_stop_threshold=None).suggestion()
    trainer.fit(model, data)
    assert trainer.optimizers[0].param_groups[0]["lr"] == suggested != 1e-3 and trainer.global_step == 20


@pytest.mark.parametrize("loss", ["sliced", "chamfer", "emd", "sliced_chamfer"])
def test_plain_loaders_train_and_their_clouds_stay_as_they_are(loss):
    clouds, model = torch.from_numpy(make_clouds(16, 32)) / 2 + 0.2, Autoencoder(**SMALL, loss=loss)
    trainer = trainer_with(max_epochs=5)
    trainer.fit(model, DataLoader(clouds, 8), DataLoader(TensorDataset(clouds, torch.arange(16)), 8))
    first, *_, last = logged(trainer, "train/loss").values()
    assert last < first and logged(trainer, "val/emd")
    rebuilt = load_model(trainer.checkpoint_callback.best_model_path).reconstruct(clouds)
    np.testing.assert_allclose(rebuilt, model.eval()(clouds).detach(), atol=1e-5)


def test_an_object_comes_back_by_being_passed_again_or_allowed(data):
    given = SelectorCallback()
    model = Autoencoder(
        32, encoder=my_networks.Encoder(latent_dim=7, width=5), n_projections=4, selector_callback=given
    )
    (trainer := trainer_with(max_steps=2)).fit(model, data)
    trainer.save_checkpoint("own.ckpt")
    assert given in trainer.callbacks
    for load in (Autoencoder.load_from_checkpoint, load_model):
        with pytest.raises(ValueError, match="with allow_import my_networks"):
            load("own.ckpt")
        for options in ({"allow_import": ["my_networks"]}, {"encoder": my_networks.Encoder(latent_dim=7, width=5)}):
            torch.testing.assert_close(load("own.ckpt", **options).network.state_dict(), model.network.state_dict())


def test_two_ranks_score_as_one(clouds):
    process(sys.executable, "-m", "my_training", clouds, "ddp")
    ranks = [json.loads(Path(f"rank{rank}.json").read_text()) for rank in range(2)]
    alone = bosw_json("evaluate", next(Path("lightning_logs").rglob("*.ckpt")))
    assert [(rank["steps"], rank["predicted"]) for rank in ranks] == [(5, 3), (5, 2)]
    for name in ("sw2", "chamfer", "w2"):
        assert ranks[0][f"test/{name}"] == ranks[1][f"test/{name}"] == pytest.approx(alone[f"val/{name}"], rel=1e-5)


def test_a_flow_ends_in_the_inputs_coordinates():
    source, target = torch.from_numpy(make_clouds(2, 64)).double() + 5_000_000
    flow, trainer = (
        GradientFlow(source, target, selector="focus", step_size=0.02, exact_every=70),
        trainer_with(max_steps=150),
    )
    trainer.fit(flow)
    assert list(logged(trainer, "flow/sw2")) == [69, 139, 149] and sliced_wasserstein(
        flow.points, target
    ) < 0.3 * sliced_wasserstein(source, target)
    trainer.save_checkpoint("flow.ckpt")
    loaded = GradientFlow.load_from_checkpoint("flow.ckpt")
    assert torch.equal(trainer.predict(loaded)[0], flow.points)
    assert trainer.test(loaded, verbose=False)[0]["flow/sw2"] == pytest.approx(logged(trainer, "flow/sw2")[149])


def test_a_colour_transfer_takes_arrays_and_its_checkpoint_recolours():
    day, dusk = (demo_landscape(bool(at)).rgb for at in range(2))
    transfer, trainer = ColorTransfer(day / 255, dusk, "axial", n_colors=64), trainer_with(max_steps=300)
    trainer.fit(transfer)
    trainer.save_checkpoint("color.ckpt")
    assert np.abs(transfer.recolor().mean((0, 1)) - dusk.mean((0, 1))).max() < 15
    np.testing.assert_array_equal(ColorTransfer.load_from_checkpoint("color.ckpt").recolor(day), transfer.recolor())


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: Autoencoder(lr=-1), "lr must"),
        (lambda: Autoencoder(loss="chamfre"), "unknown loss"),
        (lambda: Autoencoder(8, decoder=my_networks.Decoder(3, 256, 9)), "the decoder turns"),
        (lambda: PointCloudDataModule("nowhere").setup(), "root: 'nowhere' does not exist"),
        (lambda: PointCloudDataModule(batch_size=1), "batch_size must"),
        (lambda: GradientFlow(torch.ones(3, 2), torch.ones(3, 2), step_size=0), "step_size must"),
    ],
)
def test_an_error_names_the_argument_and_no_flag(make, message):
    with pytest.raises(ValueError, match=f"^{re.escape(message)}") as caught:
        make()
    assert "--" not in str(caught.value)


def test_the_shortest_programs_run(clouds):
    Path("my_shapes").mkdir()
    np.save("my_shapes/few.npy", np.load(clouds)[:3])
    data = PointCloudDataModule("my_shapes", n_points=64, batch_size=32)
    model = Autoencoder(n_points=64, selector="rbosw", n_projections=10, optimizer="adam")
    trainer = lightning.Trainer(max_epochs=2, callbacks=[ModelCheckpoint(monitor="val/sw2")])
    trainer.fit(model, data)
    assert trainer.test(model, data)[0]["test/chamfer"] > 0 and trainer.predict(model, data)[0].shape == (1, 64, 3)
    assert Autoencoder.load_from_checkpoint(trainer.checkpoint_callback.best_model_path).hparams["selector"] == "rbosw"
    assert Autoencoder(n_points=64, encoder=my_networks.Encoder(), loss="chamfer").hparams["latent_dim"] == 16

    source, target = torch.from_numpy(make_clouds(2, 32))
    lightning.Trainer(max_steps=500).fit(flow := GradientFlow(source, target, selector="focus"))
    assert torch.cdist(flow.points, target).amin(1).max() < 0.1


def chamfer_of(model, inputs, targets):
    return pytest.approx(chamfer_distance(model.eval()(inputs), targets).mean().item(), rel=1e-4)


def test_each_of_several_loaders_gets_its_own_scores_and_a_pair_its_target():
    model, (whole, partial) = Autoencoder(**SMALL), torch.rand(2, 5, 32, 3)
    loaders = [DataLoader(partial, 2), DataLoader(TensorDataset(partial, whole), 2)]
    first, second = trainer_with().validate(model, loaders, verbose=False)
    assert first["val/chamfer/dataloader_idx_0"] == chamfer_of(model, partial, partial)
    assert second["val/chamfer/dataloader_idx_1"] == chamfer_of(model, partial, whole)


def test_a_last_batch_of_one_trains():
    model, trainer = Autoencoder(**SMALL), trainer_with(max_epochs=2)
    trainer.fit(model, DataLoader(torch.rand(5, 32, 3), 4))
    assert trainer.global_step == 4 and all(weight.isfinite().all() for weight in model.parameters())


def test_averaged_batch_statistics_are_the_plain_encoders():
    lean, plain = Autoencoder(**SMALL).network, Autoencoder(**SMALL, lean=False).network
    plain.load_state_dict(lean.state_dict())
    batches = torch.rand(3, 4, 32, 3)
    for network in (lean, plain):
        torch.optim.swa_utils.update_bn(batches, network)
    torch.testing.assert_close(lean.state_dict(), plain.state_dict(), rtol=1e-3, atol=1e-4)


def test_the_tuners_batch_size_is_used_and_overfitting_repeats_one_batch(clouds):
    data, model, seen = (
        PointCloudDataModule(clouds, n_points=48, batch_size=3),
        Autoencoder(**SMALL | {"n_points": 48}),
        [],
    )
    found = Tuner(trainer_with()).scale_batch_size(model, datamodule=data, steps_per_trial=1, max_trials=2)
    watch = LambdaCallback(on_train_batch_start=lambda trainer, module, batch, at: seen.append(batch.points))
    trainer_with(max_epochs=2, overfit_batches=1, callbacks=[watch]).fit(model, data)
    assert len(seen) == 2 and len(seen[0]) == found != 3 and torch.equal(*seen)


def test_a_prediction_writer_is_told_the_indices(clouds):
    class Writer(BasePredictionWriter):
        indices = []

        def write_on_batch_end(self, trainer, module, prediction, indices, *_):
            self.indices.append(list(indices))

    trainer_with(callbacks=[Writer()]).predict(
        Autoencoder(**SMALL), PointCloudDataModule(clouds, n_points=32, batch_size=3)
    )
    assert Writer.indices == [[0, 1, 2], [3, 4]]


def test_a_stock_cli_sees_the_arguments(clouds, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["", "--model.lr=0.02", f"--data.root={clouds}", "--data.batch_size=6"])
    cli = LightningCLI(Autoencoder, PointCloudDataModule, run=False)
    assert cli.model.hparams["lr"] == 0.02 and len(next(iter(cli.datamodule.train_dataloader())).points) == 6


def test_a_loss_object_comes_back_with_its_settings(data):
    loss = SlicedWassersteinLoss("abosw", 12, p=1.0, seed=3, rounds=1)
    (trainer := trainer_with(max_steps=2)).fit(Autoencoder(32, latent_dim=16, loss=loss), data)
    trainer.save_checkpoint("saved.ckpt")
    loaded, (x, y) = Autoencoder.load_from_checkpoint("saved.ckpt").loss, torch.rand(2, 4, 32, 3)
    assert loaded.selector.rounds == 1 and loaded(x, y, step=5) == loss.train()(x, y, step=5)


def test_a_sliced_loss_by_import_path_keeps_the_selector():
    loss = Autoencoder(**SMALL, loss="bosw_lightning.SlicedChamferLoss", selector="rbosw").loss
    assert loss.schedule.name == "rbosw"
