"""What the tasks with a network have in common: their optimiser, their batches, and what they take from their data."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from bosw_lightning.core.errors import BoswError, option, require_count, require_number, unknown
from bosw_lightning.core.imports import require_allowed
from bosw_lightning.datamodules.batch import CloudBatch, as_cloud_batch, input_of
from bosw_lightning.datamodules.batches import TrainingBatches
from bosw_lightning.datamodules.clouds import PointCloudDataModule
from bosw_lightning.datamodules.preprocessing import Preprocessing
from bosw_lightning.datamodules.record import ShapeRecord
from bosw_lightning.lightning_internals import datamodule_of
from bosw_lightning.nn.models import Network
from bosw_lightning.nn.models.network import load_weights, output_shape
from bosw_lightning.nn.models.parts import describe
from bosw_lightning.nn.models.trial import require_as_trained, trials_of
from bosw_lightning.stored.migrate import Checkpoint, is_earlier, migrated_checkpoint

from .task import Task

_CHOICES = {"optimizer": ("sgd", "adam", "adamw"), "schedule": ("constant", "cosine")}
_WARM_UP = 0.05  # of the run


class WarmUpCosine(LRScheduler):
    """A short warm-up, then half a cosine down to zero. Its only state is the step, so a longer run stretches it."""

    def __init__(self, optimizer: Optimizer, steps: float) -> None:
        self.steps = steps
        super().__init__(optimizer)

    def get_lr(self) -> list[float | Tensor]:
        done = min(self.last_epoch / self.steps, 1.0)
        return [rate * (min(1, 0.05 + done / _WARM_UP) * (1 + math.cos(math.pi * done)) / 2) for rate in self.base_lrs]

    def state_dict(self) -> dict[str, Any]:
        return {"last_epoch": self.last_epoch}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.last_epoch = state_dict["last_epoch"]
        for group, base, rate in zip(self.optimizer.param_groups, self.base_lrs, self.get_lr()):
            group["initial_lr"] = base
            group["lr"] = rate


class Learner(Task):
    data_class = PointCloudDataModule
    pretrained: ClassVar[tuple[str, ...]]  # the parts of the network that another run can give

    @classmethod
    def demo_settings(cls, settings: dict[str, Any]) -> dict[str, Any]:
        schedule = {"trainer.accelerator": "cpu", "trainer.max_epochs": 16, "trainer.check_val_every_n_epoch": 4}
        return schedule | {"data.batch_size": 16, "data.n_points": 1024}

    def build(self, arguments: dict[str, Any]) -> None:
        """Check the constructor's arguments, make the network, and keep them as hyperparameters."""
        for name in ("optimizer", "schedule", "encoder", "decoder", "loss"):
            if isinstance(arguments.get(name), str) and "." not in arguments[name]:
                arguments[name] = arguments[name].strip().lower()
        for name, known in _CHOICES.items():
            if arguments[name] not in known:
                raise unknown(option(f"model.{name}"), str(arguments[name]), known)
        for name, least in (("n_points", 1), ("dim", 1), ("n_features", 0)):
            require_count(name, arguments[name], least)
        require_number(option("model.lr"), arguments["lr"], 0, strict=True)
        require_number(option("model.momentum"), arguments["momentum"], 0, 0.9999)
        require_number(option("model.weight_decay"), arguments["weight_decay"], 0)
        require_count(option("model.latent_dim"), arguments["latent_dim"], most=65536)
        if isinstance(arguments["encoder"], nn.Module):
            sizes = 2, arguments["n_points"], arguments["dim"] + arguments["n_features"]
            arguments["latent_dim"] = output_shape("encoder", arguments["encoder"], *sizes)[-1]
        self.network = Network.of(arguments)
        self._arguments = dict(arguments)
        self.data_notes: dict[str, Any] = {}  # how the training clouds were read and preprocessed
        self.has_our_batches = False
        self._input_points = arguments["n_points"]
        for what in ("encoder", "decoder", "loss"):
            if isinstance(arguments.get(what), nn.Module):
                arguments[what], arguments[f"{what}_options"] = self.describe_part(arguments[what])
        self.remember_arguments(arguments)

    def describe_part(self, part: nn.Module) -> tuple[str, dict[str, Any]]:
        return describe(part)

    def setup(self, stage: str) -> None:
        """An untrained network learns from its DataModule how many features a point has."""
        data = datamodule_of(self)
        n_features = data.arguments["n_features"] if isinstance(data, PointCloudDataModule) else 0
        if stage == "fit" and n_features and not (self.hparams["n_features"] or self.data_notes):
            self.hparams["n_features"] = self.hparams_initial["n_features"] = n_features
            self.network = Network.of(self._arguments | {"n_features": n_features})
        if self.hparams["compile"]:
            self.network.compile()  # in place, so that the weights keep their names

    def forward(self, clouds: Tensor) -> Tensor:
        return self.network(clouds)

    def configure_optimizers(self) -> Any:
        settings = self.hparams
        optimizer: torch.optim.Optimizer
        if settings["optimizer"] == "sgd":
            optimizer = torch.optim.SGD(
                self.parameters(), settings["lr"], settings["momentum"], weight_decay=settings["weight_decay"]
            )
        else:
            kind = torch.optim.Adam if settings["optimizer"] == "adam" else torch.optim.AdamW
            # With a scaler, Lightning cannot clip the gradients of a fused optimiser.
            is_clipped = self.trainer.gradient_clip_val and "16" in str(self.trainer.precision)
            fused = self.device.type in ("cpu", "cuda") and not is_clipped and self.trainer.precision != "16-mixed"
            betas = settings["momentum"], 0.99
            optimizer = kind(
                self.parameters(), settings["lr"], betas, weight_decay=settings["weight_decay"], fused=fused or None
            )
        if settings["schedule"] == "constant":
            return optimizer
        steps = self.trainer.estimated_stepping_batches
        scheduler = WarmUpCosine(optimizer, steps if steps > 0 else math.inf)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def run(self, loaded: Any) -> tuple[Tensor, CloudBatch]:
        """The network's output for a loader's batch, and that batch in our form."""
        batch = as_cloud_batch(loaded)
        dim = self.hparams["dim"]
        n_features = self.hparams["n_features"]
        clouds = input_of(batch) if isinstance(batch.points, Tensor) else batch.points
        if not isinstance(clouds, Tensor) or clouds.ndim != 3 or clouds.shape[2] != dim + n_features:
            actual = (
                f"has shape {tuple(clouds.shape)}" if isinstance(clouds, Tensor) else f"is a {type(clouds).__name__}"
            )
            raise BoswError(
                f"a batch must be a tensor (clouds, points, {dim + n_features}), and this one {actual}. "
                "Transpose it, or set dim and n_features."
            )
        self._input_points = clouds.shape[1]
        with self._running_statistics() if self.training and len(clouds) == 1 else contextlib.nullcontext():
            return self(clouds.to(self.dtype)), batch._replace(points=batch.points[..., :dim])

    @contextlib.contextmanager
    def _running_statistics(self) -> Iterator[None]:
        """A lone cloud, as at the end of a plain loader, has no statistics of its own."""
        norms = [
            module
            for module in self.modules()
            if isinstance(module, nn.BatchNorm1d | nn.SyncBatchNorm) and module.training
        ]
        nn.ModuleList(norms).eval()
        try:
            yield
        finally:
            nn.ModuleList(norms).train()

    def on_train_start(self) -> None:
        loader = self.trainer.train_dataloader
        if isinstance(loader, list | tuple | dict):
            raise BoswError(f"{type(self).__name__} trains on one loader. Join your loaders' sets with ConcatDataset.")
        dataset = getattr(loader, "dataset", None)
        self.has_our_batches = isinstance(dataset, TrainingBatches)
        earlier = ShapeRecord.in_checkpoint(self.data_notes)
        if isinstance(dataset, TrainingBatches):
            self.data_notes = dict(dataset.notes)
            record = ShapeRecord.in_checkpoint(dataset.notes)
        else:
            record = ShapeRecord.of_dataset(dataset, self.hparams["dim"])
        if record:
            self.data_notes["shapes"] = record.after(earlier).stored()

    def on_test_epoch_start(self) -> None:
        self.on_validation_epoch_start()

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self.validation_step(batch, batch_idx, dataloader_idx)

    def on_test_epoch_end(self) -> None:
        self.on_validation_epoch_end()

    def scoring_loaders(self) -> list[Any]:
        loaders = self.trainer.test_dataloaders if self.trainer.testing else self.trainer.val_dataloaders
        if isinstance(loaders, dict):
            return list(loaders.values())
        return list(loaders) if isinstance(loaders, list | tuple) else [loaders]

    def log_scores(self, scores: list[dict[str, Tensor]]) -> None:
        """Those of each loader. All ranks hold the same values, and NCCL can only compare them on the device."""
        stage = "test" if self.trainer.testing else "val"
        for number, of_loader in enumerate(scores):
            ending = f"/dataloader_idx_{number}" if len(scores) > 1 else ""
            for name, value in of_loader.items():
                self.log(
                    f"{stage}/{name}{ending}",
                    value.to(self.device, torch.float32),
                    prog_bar=f"val/{name}" == self.monitor,
                    sync_dist=True,
                    reduce_fx="max",
                    add_dataloader_idx=False,
                )

    def on_save_checkpoint(self, checkpoint: Checkpoint) -> None:
        super().on_save_checkpoint(checkpoint)
        data = datamodule_of(self)
        if not self.data_notes and isinstance(data, PointCloudDataModule):  # it trained in processes that were spawned
            self.data_notes = data.notes()
        n_points = self.hparams["n_points"] if hasattr(self.network, "decoder") else self._input_points
        untouched = Preprocessing(n_points, self.hparams["dim"], normalise=False)
        checkpoint |= {"preprocessing": dataclasses.asdict(untouched)} | self.data_notes
        checkpoint["trials"] = trials_of(self.network, self.hparams)

    def on_load_checkpoint(self, checkpoint: Checkpoint) -> None:
        if is_earlier(checkpoint):  # a stock Trainer reads the file by itself
            migrated_checkpoint(checkpoint, None)
        self.data_notes = {key: checkpoint[key] for key in ("preprocessing", "data", "shapes") if key in checkpoint}
        if isinstance(data := datamodule_of(self), PointCloudDataModule):
            data.continue_from(checkpoint)

    @classmethod
    def inherited(cls, checkpoint: Checkpoint, named: set[str], allowed: list[str] | str) -> dict[str, Any]:
        """The settings that a run takes from the one that it starts from, as far as the user has not ``named`` them."""
        if "preprocessing" not in checkpoint or not any(key.startswith("network.") for key in checkpoint["state_dict"]):
            raise BoswError(f"it is from the task {checkpoint['task']}, which has no encoder. Name another run.")
        stored = checkpoint["hyper_parameters"]
        preprocessing = Preprocessing(**checkpoint["preprocessing"])
        values = {
            "model.latent_dim": stored["latent_dim"],
            "data.n_points": preprocessing.n_points,
            "data.features": list(preprocessing.features) or None,
            "data.columns": preprocessing.columns,
            "data.align": preprocessing.align,
            "data.shared_scale": preprocessing.scale is not None,
        }
        for what in cls.pretrained:
            if what in stored and f"model.{what}" not in named:
                require_allowed(what, stored[what], allowed)
                values[f"model.{what}"] = stored[what]
                values[f"model.{what}_options"] = stored.get(f"{what}_options") or None
        return {key: value for key, value in values.items() if key not in named}

    def start_from(self, checkpoint: Checkpoint) -> None:
        parts = [what for what in self.pretrained if what == "encoder" or checkpoint["task"] == self.task_name]
        prefixes = tuple(f"network.{what}." for what in parts)
        weights = {key: value for key, value in checkpoint["state_dict"].items() if key.startswith(prefixes)}
        stored = checkpoint["hyper_parameters"]
        sizes = (
            f"{option('data.n_points')} {stored['n_points']} and {option('model.latent_dim')} {stored['latent_dim']}"
        )
        modules = nn.ModuleDict({what: self.network.get_submodule(what) for what in parts})
        load_weights(modules, weights, "network.", f"Keep that run's {', '.join(parts)}, {sizes}.")
        trials = {what: trial for what, trial in checkpoint.get("trials", {}).items() if what in parts}
        require_as_trained(self.network, trials, f"Give its arguments in {option('model.{what}_options')}.")
