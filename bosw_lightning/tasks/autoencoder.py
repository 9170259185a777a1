"""The point-cloud autoencoder."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from .._support.arguments import documenting, require_known
from .._support.errors import BoswError, option, require_count, require_number, unknown
from ..callback import SelectorCallback
from ..data.batches import Batch, BatchMaker
from ..data.options import DataOptions
from ..data.preprocessing import Preprocessing
from ..datamodules import PointCloudDataModule
from ..directions import NAMES, Selector
from ..io.checkpoint import Checkpoint
from ..losses import LOSSES, CloudLoss, SlicedWassersteinLoss
from ..models import Network
from ..models.network import output_shape
from ..models.parts import Part, build_part, describe
from ..ops.matching import MOST_PAIRS
from .schedule import WarmUpCosine
from .scoring import Scoring, affordable_period
from .task import Task, selector_arguments


@dataclass
class AutoencoderOptions:
    """The network, its loss and its optimiser. The defaults are the paper's.

    Args:
        encoder: pointnet, patches, or the import path of your own class (my_file.Mine).
        decoder: mlp, patches, or an import path.
        loss: sliced, chamfer, emd, sliced_chamfer, or an import path.
        encoder_options: Keywords for the encoder's class, besides dim and latent_dim.
        decoder_options: Keywords for the decoder's class, besides dim, latent_dim and n_points.
        loss_options: Keywords for the loss's class.
        optimizer: sgd, adam or adamw.
        lr: The learning rate.
        momentum: SGD's momentum, or Adam's first beta.
        weight_decay: The weight decay.
        schedule: constant, or cosine: a short warm-up, then down to zero at the end of the run.
        latent_dim: The length of a code.
        p: The order of the sliced distance.
        lean: Use the lean form of pointnet, which gives the same result in less time and memory.
        compile: Run the network through torch.compile.
        exact_clouds: How many evaluation clouds get exact transport (val/w2, val/emd).
        exact_every: The epochs between those scores. By default, as few as keep them cheap. The first and the last
            validation always have them.
    """

    encoder: str = "pointnet"
    decoder: str = "mlp"
    loss: str = "sliced"
    encoder_options: dict[str, Any] = field(default_factory=dict)
    decoder_options: dict[str, Any] = field(default_factory=dict)
    loss_options: dict[str, Any] = field(default_factory=dict)
    optimizer: str = "sgd"
    lr: float = 1e-3
    momentum: float = 0.9
    weight_decay: float = 5e-4
    schedule: str = "constant"
    latent_dim: int = 256
    p: float = 2.0
    lean: bool = True
    compile: bool = False
    exact_clouds: int = 8
    exact_every: int | None = None

    def __post_init__(self) -> None:
        for name in ("optimizer", "schedule", "encoder", "decoder", "loss"):
            value = getattr(self, name)
            if isinstance(value, str) and "." not in value:
                setattr(self, name, value.strip().lower())
        for name, known in (("optimizer", ("sgd", "adam", "adamw")), ("schedule", ("constant", "cosine"))):
            if getattr(self, name) not in known:
                raise unknown(option(f"model.{name}"), str(getattr(self, name)), known)
        require_number(option("model.lr"), self.lr, 0, strict=True)
        require_number(option("model.momentum"), self.momentum, 0, 0.9999)
        require_number(option("model.weight_decay"), self.weight_decay, 0)
        require_count(option("model.latent_dim"), self.latent_dim, most=65536)
        require_count(option("model.exact_clouds"), self.exact_clouds, 0)
        require_count(option("model.exact_every"), 1 if self.exact_every is None else self.exact_every)


def _described(what: str, part: nn.Module) -> dict[str, Any]:
    """The hyperparameters that stand for an object."""
    path, options = describe(part)
    if isinstance(part, SlicedWassersteinLoss) and part.schedule.name in NAMES:
        options["selector"] = part.schedule.name
    return {what: next((name for name, kind in LOSSES.items() if kind is type(part)), path), f"{what}_options": options}


@documenting(AutoencoderOptions)
class Autoencoder(Task):
    """Learns to squeeze a cloud into a code, and to rebuild the cloud from it.

    It takes a :class:`PointCloudDataModule`, or loaders of tensors ``(batch, points, dim)``. It logs ``train/loss``,
    and ``sw2``, ``chamfer``, ``fscore``, ``w2`` and ``emd`` under ``val/`` or ``test/``. It predicts reconstructions.
    The encoder, the decoder and the loss may also be any ``torch.nn.Module``.

    Args:
        n_points: The points of a reconstruction.
        dim: The coordinates of a point.
        selector: What chooses the directions of a sliced loss: a name, an import path or a :class:`Selector`.
        n_projections: The number of directions.
        selector_options: Keywords for the selector.
        seed: The seed of the directions.
        selector_callback: Used in place of a plain :class:`SelectorCallback`.
    """

    def __init__(
        self,
        n_points: int = 2048,
        dim: int = 3,
        *,
        encoder: Part = "pointnet",
        decoder: Part = "mlp",
        loss: Part = "sliced",
        selector: str | Selector = "abosw",
        n_projections: int = 100,
        selector_options: dict[str, Any] | None = None,
        seed: int = 0,
        selector_callback: SelectorCallback | None = None,
        **options: Any,
    ) -> None:
        super().__init__(selector_callback)
        require_count("n_points", n_points)
        require_count("dim", dim)
        if isinstance(encoder, nn.Module) and "latent_dim" not in options:
            options["latent_dim"] = output_shape("encoder", encoder, 2, n_points, dim)[-1]
        parts: dict[str, Any] = {"encoder": encoder, "decoder": decoder, "loss": loss}
        given = {name: value for name, value in require_known(AutoencoderOptions, options).items() if value is not None}
        own = AutoencoderOptions(**given | parts)
        self.network = Network(
            n_points, dim, own.latent_dim, own.encoder, own.decoder, own.encoder_options, own.decoder_options, own.lean
        )
        keywords, values = selector_arguments(selector, selector_options, (1, "epoch"))
        slicing = {
            "selector": selector,
            "n_projections": n_projections,
            "p": own.p,
            "seed": seed,
            "selector_options": keywords,
        }
        self.loss = build_part(
            "loss", own.loss, LOSSES, slicing if own.loss in ("sliced", "sliced_chamfer") else {}, own.loss_options
        )
        self.scoring = Scoring()
        self.data_notes: dict[str, Any] = {}  # how the training clouds were preprocessed
        self._batch_size = 1
        values |= vars(own) | {"n_points": n_points, "dim": dim, "n_projections": n_projections, "seed": seed}
        for what, part in parts.items():
            values |= _described(what, part) if isinstance(part, nn.Module) else {}
        self.remember_arguments(values)

    def setup(self, stage: str) -> None:
        if self.hparams["compile"]:
            self.network.compile()  # in place, so that the weights keep their names

    def forward(self, clouds: Tensor) -> Tensor:
        return self.network(clouds)

    def configure_optimizers(self) -> Any:
        own = self.hparams
        optimizer: torch.optim.Optimizer
        if own["optimizer"] == "sgd":
            optimizer = torch.optim.SGD(self.parameters(), own["lr"], own["momentum"], weight_decay=own["weight_decay"])
        else:
            kind = torch.optim.Adam if own["optimizer"] == "adam" else torch.optim.AdamW
            # Under mixed precision, Lightning cannot clip the gradients of a fused optimiser.
            fused = self.device.type == "cpu" and "16" not in str(self.trainer.precision)
            optimizer = kind(
                self.parameters(),
                own["lr"],
                (own["momentum"], 0.99),
                weight_decay=own["weight_decay"],
                fused=fused or None,
            )
        if own["schedule"] == "constant":
            return optimizer
        steps = self.trainer.estimated_stepping_batches
        scheduler = WarmUpCosine(optimizer, steps if steps > 0 else math.inf)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def _unpacked(self, batch: Any) -> tuple[Tensor, Tensor]:
        """The input and the target.

        Of any other tuple than ours, only the first item counts: the rest may be labels.
        """
        clouds = batch[0] if isinstance(batch, list | tuple) else batch
        if not isinstance(clouds, Tensor) or clouds.ndim != 3 or clouds.shape[2] != self.hparams["dim"]:
            found = (
                f"has shape {tuple(clouds.shape)}" if isinstance(clouds, Tensor) else f"is a {type(clouds).__name__}"
            )
            raise BoswError(
                f"a batch must be a tensor (clouds, points, {self.hparams['dim']}), and this one {found}. "
                "Transpose it, or set dim."
            )
        return clouds.to(self.dtype), batch.target if isinstance(batch, Batch) else clouds

    def training_step(self, batch: Any, batch_idx: int) -> dict[str, Tensor]:
        clouds, target = self._unpacked(batch)
        distance, self._batch_size = self.loss(self(clouds), target), max(self._batch_size, len(clouds))
        if not isinstance(distance, Tensor) or distance.numel() != 1:
            raise BoswError(
                "the loss must return one number for the batch, as a tensor. "
                f"Take the mean in {type(self.loss).__name__}."
            )
        factor = math.sqrt(target.shape[1]) if isinstance(self.loss, CloudLoss) else 1  # the paper's rates assume it
        return {"loss": factor * distance, "distance": distance.detach().reshape(())}

    def _wants_exact_scores(self) -> bool:
        trainer, own = self.trainer, self.hparams
        if trainer.sanity_checking or own["n_points"] ** 2 > MOST_PAIRS:
            return False
        if trainer.state.fn != "fit" or self.is_last_step():
            return True
        period = own["exact_every"] or affordable_period(
            trainer, own["exact_clouds"], own["n_points"], self._batch_size
        )
        epochs, before = self.current_epoch + 1, self.current_epoch + 1 - (trainer.check_val_every_n_epoch or 1)
        return before <= 0 or epochs // period > before // period

    def on_validation_epoch_start(self) -> None:
        self.scoring.begin(self.hparams["exact_clouds"] * self._wants_exact_scores())

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        clouds, target = self._unpacked(batch)
        if isinstance(batch, Batch):
            self.scoring.update(self(clouds), target, batch.indices, batch.total)
        else:
            index = (self.scoring.seen + torch.arange(len(clouds))) * self.trainer.world_size + self.global_rank
            self.scoring.update(self(clouds), target, index, None)

    def on_validation_epoch_end(self) -> None:
        stage = "test" if self.trainer.testing else "val"
        for name, value in self.scoring.compute(self.trainer).items():  # all ranks hold the same value
            self.log(f"{stage}/{name}", value, prog_bar=name == "sw2", sync_dist=True, reduce_fx="max")

    def on_test_epoch_start(self) -> None:
        self.on_validation_epoch_start()

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self.validation_step(batch, batch_idx)

    def on_test_epoch_end(self) -> None:
        self.on_validation_epoch_end()

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        rebuilt = self(self._unpacked(batch)[0])
        return rebuilt[batch.indices >= 0] if isinstance(batch, Batch) else rebuilt

    def _note_data(self, how: Preprocessing, options: DataOptions) -> None:
        self.data_notes = {"preprocessing": dataclasses.asdict(how), "data": dataclasses.asdict(options)}

    def on_train_start(self) -> None:
        maker = getattr(getattr(self.trainer.train_dataloader, "dataset", None), "maker", None)
        if isinstance(maker, BatchMaker):
            self._note_data(maker.how, maker.options)

    def on_save_checkpoint(self, checkpoint: Checkpoint) -> None:
        super().on_save_checkpoint(checkpoint)
        data = getattr(self.trainer, "datamodule", None)
        if not self.data_notes and isinstance(data, PointCloudDataModule):  # it trained in processes that were spawned
            self._note_data(data.sets.preprocessing, data.options)
        untouched = Preprocessing(self.hparams["n_points"], self.hparams["dim"], normalise=False)
        checkpoint |= self.data_notes or {"preprocessing": dataclasses.asdict(untouched)}

    def on_load_checkpoint(self, checkpoint: Checkpoint) -> None:
        self.data_notes = {key: checkpoint[key] for key in ("preprocessing", "data") if key in checkpoint}
