"""What a config's ``task`` picks: the job, its options, and the defaults."""

from dataclasses import dataclass, field
from typing import Any

from ..data.options import DataOptions
from ..data.pairs import ImageOptions, PairOptions
from ..tasks.autoencoder import AutoencoderOptions
from ..tasks.color import ColorOptions
from ..tasks.flow import FlowOptions
from .jobs import AutoencoderJob, ColorJob, FlowJob, Job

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
    job: type[Job]
    model_options: type
    data_options: type
    trainer: dict[str, Any]
    demo: dict[str, Any] = field(default_factory=dict)

    def demo_for(self, encoder: str | None) -> dict[str, Any]:
        """The patch encoder's steps are so much cheaper that its demo takes more of them."""
        longer = {"trainer.max_epochs": 60, "trainer.check_val_every_n_epoch": 15, "model.lr": 3e-3}
        return self.demo | longer if encoder == "patches" else self.demo


KINDS = {
    "autoencoder": TaskKind(
        AutoencoderJob,
        AutoencoderOptions,
        DataOptions,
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
    "flow": TaskKind(FlowJob, FlowOptions, PairOptions, _FLOW | {"max_steps": 500}),
    "color": TaskKind(ColorJob, ColorOptions, ImageOptions, _FLOW | {"max_steps": 1000}),
}
