"""The point-cloud autoencoder."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from bosw_lightning.callback import SelectorCallback
from bosw_lightning.core.errors import BoswError, log, option, require_count
from bosw_lightning.core.plotting import Drawn, draw_clouds
from bosw_lightning.datamodules.batch import input_of, target_of
from bosw_lightning.datamodules.clouds import PointCloudDataModule, ShapeNetDataModule
from bosw_lightning.nn.directions import NAMES, Selector
from bosw_lightning.nn.directions.names import DEFAULT_SELECTOR
from bosw_lightning.nn.losses import LOSSES, CloudLoss, SlicedWassersteinLoss
from bosw_lightning.nn.models.parts import build_part, class_of, describe, parameters_of
from bosw_lightning.nn.models.pointnet import MLPDecoder

from .learner import Learner
from .scoring import Scoring, affordable_period, spread
from .task import selector_arguments

_MLP_LIMIT = 1.05  # a little noise past 1 does no harm


class Autoencoder(Learner):
    """Learns to squeeze a cloud into a code, and to rebuild the cloud from it. The network is the paper's.

    It takes a :class:`PointCloudDataModule`, or a loader of tensors ``(batch, points, dim)`` or of pairs of an input
    and its target. It logs ``train/loss``, and ``sw2``, ``chamfer``, ``fscore``, ``w2``, ``emd`` and ``emd_of_w2``
    under ``val/`` or ``test/``. It predicts reconstructions.

    Args:
        n_points: The points of a reconstruction.
        dim: The coordinates of a point.
        n_features: A point's further values, such as colours. A DataModule sets it.
        encoder: pointnet, patches, graph, the import path of your own class (my_file.Mine), or any torch module.
        decoder: mlp, patches, an import path or a module.
        loss: sliced, chamfer, emd, sliced_chamfer, an import path or a module.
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
        exact_clouds: How many validation clouds get exact transport (val/w2, val/emd).
        exact_every: The epochs between those scores. By default, as few as keep them cheap. The first and the last
            validation always have them.
        selector: What chooses the directions of a sliced loss: a name (axial), an import path or a :class:`Selector`.
        n_projections: The number of directions.
        selector_options: Keywords for the selector.
        seed: The seed of the directions.
        selector_callback: Used in place of a plain :class:`SelectorCallback`.
    """

    task_name = "autoencoder"
    monitor = "val/sw2"
    mode = "min"
    data_class = ShapeNetDataModule
    pretrained = ("encoder", "decoder")
    linked = (
        "n_points",
        "dim",
        "n_features",
        "selector",
        "n_projections",
        "selector_options",
        "seed",
        "selector_callback",
    )
    cosmetic = ("lean", "compile", "exact_clouds", "exact_every")
    defaults = {"trainer.max_epochs": 400}

    def __init__(
        self,
        n_points: int = 2048,
        dim: int = 3,
        *,
        n_features: int = 0,
        encoder: str | nn.Module = "pointnet",
        decoder: str | nn.Module = "mlp",
        loss: str | nn.Module = "sliced",
        encoder_options: dict[str, Any] | None = None,
        decoder_options: dict[str, Any] | None = None,
        loss_options: dict[str, Any] | None = None,
        optimizer: str = "sgd",
        lr: float = 1e-3,
        momentum: float = 0.9,
        weight_decay: float = 5e-4,
        schedule: str = "constant",
        latent_dim: int = 256,
        p: float = 2.0,
        lean: bool = True,
        compile: bool = False,
        exact_clouds: int = 256,
        exact_every: int | None = None,
        selector: str | Selector | None = None,
        n_projections: int = 100,
        selector_options: dict[str, Any] | None = None,
        seed: int = 0,
        selector_callback: SelectorCallback | None = None,
    ) -> None:
        arguments = self.arguments_in(locals())
        super().__init__(selector_callback)
        require_count(option("model.exact_clouds"), exact_clouds, 0)
        require_count(option("model.exact_every"), 1 if exact_every is None else exact_every)
        selector = DEFAULT_SELECTOR if selector is None else selector
        keywords, described = selector_arguments(selector, selector_options, (1, "epoch"))
        self.build(arguments | described)
        loss = self._arguments["loss"]
        slicing = {
            "selector": selector,
            "n_projections": n_projections,
            "p": p,
            "seed": seed,
            "selector_options": keywords,
        }
        is_sliced = issubclass(class_of("loss", loss, LOSSES), SlicedWassersteinLoss)
        takes_selector = is_sliced or "selector" in parameters_of("loss", loss, LOSSES)
        self.loss = build_part("loss", loss, LOSSES, slicing if takes_selector else {}, loss_options)
        self._scorings: list[Scoring] = []
        self._batch_size = 1
        self._has_checked_range = False

    @classmethod
    def demo_settings(cls, settings: dict[str, Any]) -> dict[str, Any]:
        """The steps of the other encoders are so much cheaper than PointNet's that their demo takes more of them."""
        adam = {"model.optimizer": "adam", "model.lr": 1e-3, "model.weight_decay": 0.0, "model.schedule": "cosine"}
        longer = {"trainer.max_epochs": 60, "trainer.check_val_every_n_epoch": 15, "model.lr": 3e-3}
        has_patches = settings.get("model.encoder") in ("patches", "graph")
        return super().demo_settings(settings) | adam | (longer if has_patches else {})

    def describe_part(self, part: nn.Module) -> tuple[str, dict[str, Any]]:
        path, options = describe(part)
        if isinstance(part, SlicedWassersteinLoss) and "selector_options" in options:
            is_built_in = part.schedule.name in NAMES
            name, kept = (part.schedule.name, {}) if is_built_in else describe(part.selector)
            options |= {"selector": name, "selector_options": kept | part.selector_options}
        return next((name for name, kind in LOSSES.items() if kind is type(part)), path), options

    def _require_in_range(self, target: Tensor) -> None:
        self._has_checked_range = True
        if self.has_our_batches or not isinstance(self.network.decoder, MLPDecoder):
            return
        largest = float(target.abs().max())
        if largest > _MLP_LIMIT:
            raise BoswError(
                f"the mlp decoder gives coordinates from -1 to 1, and this batch reaches {largest:.3g}. Centre each "
                "cloud and scale it into the unit ball, as PointCloudDataModule does."
            )

    def training_step(self, batch: Any, batch_idx: int) -> dict[str, Tensor]:
        rebuilt, batch = self.run(batch)
        target = target_of(batch)
        self._batch_size = max(self._batch_size, len(rebuilt))
        if not self._has_checked_range:
            self._require_in_range(target)
        distance = self.loss(rebuilt, target)
        if not isinstance(distance, Tensor) or distance.numel() != 1:
            raise BoswError(
                "the loss must return one number for the batch, as a tensor. "
                f"Take the mean in {type(self.loss).__name__}."
            )
        factor = math.sqrt(target.shape[1]) if isinstance(self.loss, CloudLoss) else 1  # the paper's rates assume it
        return {"loss": factor * distance, "distance": distance.detach().reshape(())}

    def _wants_exact_scores(self) -> bool:
        trainer = self.trainer
        settings = self.hparams
        if trainer.sanity_checking or trainer.state.fn != "fit" or self.is_last_step():
            return not trainer.sanity_checking
        period = settings["exact_every"] or affordable_period(
            trainer, settings["exact_clouds"], settings["n_points"], self._batch_size
        )
        epochs = self.current_epoch + 1
        before = self.current_epoch + 1 - (trainer.check_val_every_n_epoch or 1)
        return before <= 0 or epochs // period > before // period

    def on_validation_epoch_start(self) -> None:
        exact_clouds = self.hparams["exact_clouds"] if self._wants_exact_scores() else 0
        self._scorings = [Scoring(self.trainer, loader, exact_clouds) for loader in self.scoring_loaders()]

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._scorings[dataloader_idx].update(*self.run(batch))

    def on_validation_epoch_end(self) -> None:
        scores = [scoring.compute() for scoring in self._scorings]
        self.scoring_seconds += sum(scoring.exact_seconds for scoring in self._scorings)
        self._scorings = []
        self.log_scores(scores)
        if "exact_clouds" in scores[0] and self.is_last_step():
            log.info(f"val/w2 and val/emd are exact, over {int(scores[0]['exact_clouds']):,} clouds.")

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        rebuilt, batch = self.run(batch)
        return rebuilt if batch.index is None else rebuilt[batch.index >= 0]

    @torch.no_grad()
    def previews(self, data: PointCloudDataModule) -> tuple[dict[str, list[Drawn]], list[str]]:
        """Up to eight validation clouds, of different classes where there are any; and their names."""
        clouds, up_axis = data.sets.validation if data.sets.validation.clouds else data.opened.validation
        preprocessing = data.sets.preprocessing
        firsts = {entry.label: index for index, entry in reversed(list(enumerate(clouds.entries)))}
        choice = sorted(firsts.values()) if len(firsts) >= 4 else list(range(len(clouds)))
        rows = [choice[number] for number in spread(8, len(choice))]
        batch = preprocessing.examples(clouds, rows, up_axis)[0]
        was_training = self.network.training
        rebuilt = self.network.eval().forward(input_of(batch).to(self.device, self.dtype))  # type: ignore[arg-type]
        self.network.train(was_training)
        shown = {"input": list(map(Drawn, batch.points.numpy(), preprocessing.colors_of(batch)))}
        shown["reconstruction"] = list(map(Drawn, np.asarray(rebuilt.float().cpu())))
        if batch.target is not None:
            shown["whole"] = list(map(Drawn, batch.target.numpy()))
        return shown, [clouds.entries[row].label or clouds.entries[row].name for row in rows]

    def save_results(self, folder: Path, data: PointCloudDataModule, step: int) -> None:
        draw_clouds(folder / "figures" / "reconstructions.png", *self.previews(data))
