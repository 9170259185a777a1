"""Hands Lightning's steps, epochs and ranks to the loss."""

import math
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from .core.errors import BoswError
from .nn.losses import SlicedWassersteinLoss
from .nn.losses.schedule import Clock, Ranks
from .nn.ops.backends.choice import backend_for, prefer


class TrainerRanks(Ranks):
    def __init__(self, trainer: Trainer) -> None:
        self.rank = trainer.global_rank
        self.size = trainer.world_size
        self._strategy = trainer.strategy

    def sum(self, values: Tensor) -> Tensor:
        if self.size == 1:
            return values
        on_device = values.to(self._strategy.root_device, copy=True)
        return self._strategy.reduce(on_device, reduce_op="sum").to(values.device)

    def from_first(self, values: Tensor) -> Tensor:
        if self.size == 1:
            return values
        return self.sum(values.contiguous() if self.rank == 0 else values.new_zeros(values.shape))


def progress_of(trainer: Trainer) -> float:
    """The share of the optimiser steps that are done; 0 where their number is unknown."""
    total = trainer.estimated_stepping_batches
    return min(trainer.global_step / total, 1.0) if 0 < total < math.inf else 0.0


def agree_on_backend(trainer: Trainer) -> str:
    """If any rank falls back to the torch back end, all do."""
    device = trainer.strategy.root_device
    if TrainerRanks(trainer).sum(torch.tensor(float(backend_for(device) == "torch"))):
        prefer("torch", device)
    return backend_for(device)


class SelectorCallback(Callback):
    """Tells each :class:`SlicedWassersteinLoss` inside a LightningModule where training stands.

    With it, directions refresh on optimiser steps or epochs, however often the loss is called, and selectors see the
    global batch. It holds no state and never runs the model. Pass it to the ``Trainer``, or return it from
    ``configure_callbacks``.
    """

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not sliced_losses(pl_module):
            raise BoswError(
                f"SelectorCallback found no SlicedWassersteinLoss in {type(pl_module).__name__}. "
                "Keep the loss as an attribute of the module."
            )
        agree_on_backend(trainer)

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        part = batch_idx % trainer.accumulate_grad_batches
        clock = Clock(trainer.global_step, trainer.current_epoch, progress_of(trainer), part, TrainerRanks(trainer))
        for loss in sliced_losses(pl_module):
            loss.schedule.clock = clock

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any, **__: Any) -> None:
        for loss in sliced_losses(pl_module):  # outside a step, the loss holds nothing of the trainer and can be copied
            loss.schedule.clock = None

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self.on_train_batch_end(trainer, pl_module)


def sliced_losses(module: torch.nn.Module) -> list[SlicedWassersteinLoss]:
    return [part for part in module.modules() if isinstance(part, SlicedWassersteinLoss)]
