"""What a config's ``task`` picks: the module, the DataModule, and the defaults."""

from dataclasses import dataclass, field
from typing import Any

from ..callback import SelectorCallback
from ..data.options import DataOptions
from ..datamodules.clouds import ShapeNetDataModule
from ..datamodules.pairs import ImageOptions, ImagePairDataModule, PairDataModule, PairOptions
from ..directions import SelectorOptions
from ..losses.sliced import SlicedWassersteinLoss
from ..tasks.autoencoder import Autoencoder, AutoencoderOptions
from ..tasks.color import ColorOptions, ColorTransfer
from ..tasks.flow import FlowOptions, GradientFlow
from ..tasks.task import Task

# Checkpoints, metrics and the progress bar are ours. The loaders deal out the clouds themselves.
_TRAINER = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_model_summary": False,
    "use_distributed_sampler": False,
    "num_sanity_val_steps": 0,
    "log_every_n_steps": 10,
}
_FLOW = _TRAINER | {"accelerator": "cpu", "devices": 1, "max_epochs": -1}


@dataclass(frozen=True)
class TaskKind:
    module: Any
    model_options: type
    datamodule: Any
    data_options: type
    refresh: tuple[int, str]
    trainer: dict[str, Any]
    demo: dict[str, Any] = field(default_factory=dict)

    def build(self, options: Any, data: Any, selector: SelectorOptions, seed: int) -> Task:
        keywords = selector.keywords(self.refresh)
        loss = SlicedWassersteinLoss(selector.name, selector.n_projections, options.p, seed, **keywords)
        return self.module(options, data, loss, SelectorCallback())


KINDS = {
    "autoencoder": TaskKind(
        Autoencoder,
        AutoencoderOptions,
        ShapeNetDataModule,
        DataOptions,
        (1, "epoch"),
        _TRAINER | {"max_epochs": 400},
        demo={
            "trainer.accelerator": "cpu",
            "trainer.max_epochs": 16,
            "trainer.check_val_every_n_epoch": 4,
            "data.batch_size": 16,
            "data.n_points": 1024,
            "model.optimizer": "adam",
            "model.lr": 1e-3,
            "model.weight_decay": 0.0,
            "model.schedule": "cosine",
        },
    ),
    "flow": TaskKind(GradientFlow, FlowOptions, PairDataModule, PairOptions, (25, "step"), _FLOW | {"max_steps": 500}),
    "color": TaskKind(
        ColorTransfer, ColorOptions, ImagePairDataModule, ImageOptions, (50, "step"), _FLOW | {"max_steps": 1000}
    ),
}
