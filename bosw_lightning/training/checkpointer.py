"""Checkpoints and orderly stops.

Both happen between optimiser steps, after any validation, so a checkpoint never holds half of anything.
"""

import math
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins import CheckpointIO
from torch import Tensor

from .._support.errors import BoswError, option, require_number
from .._support.lightning_internals import ends_an_epoch, settle_counters
from ..io.checkpoint import BEST, Checkpoint
from .cluster import Agreement
from .csv_logger import MetricsFile
from .folder import RunFolder
from .monitor import BetweenSteps
from .stopping import Halt, StopSignals


@dataclass
class CheckpointOptions:
    """When to save, besides at the end of each epoch and on a signal.

    Args:
        every_seconds: Also save whenever this much time has passed.
        keep_epochs: These epochs keep a checkpoint each.
    """

    every_seconds: float = 600.0
    keep_epochs: tuple[int, ...] = (100, 200, 400)

    def __post_init__(self) -> None:
        require_number(option("checkpoint.every_seconds"), self.every_seconds, 0)


class Handover(CheckpointIO):
    """Hands Lightning the checkpoint that was already read and checked, and takes the ones that it dumps."""

    def __init__(self, loaded: Checkpoint | None) -> None:
        self.loaded, self.dumped = loaded or {}, Checkpoint()

    def load_checkpoint(self, *_: Any, **__: Any) -> Checkpoint:
        loaded, self.loaded = self.loaded, {}
        return loaded

    def save_checkpoint(self, checkpoint: Checkpoint, *_: Any, **__: Any) -> None:
        self.dumped = checkpoint

    def remove_checkpoint(self, path: str | Path) -> None:
        Path(path).unlink(missing_ok=True)


class Checkpointer(BetweenSteps):
    """``metrics`` exists on the first rank only. ``notes`` go into every checkpoint. ``seconds`` limits this job."""

    def __init__(
        self,
        folder: RunFolder,
        options: CheckpointOptions,
        notes: dict[str, Any],
        resumed: Checkpoint | None,
        metrics: MetricsFile | None,
        seconds: float,
    ) -> None:
        self.folder, self.options, self.notes, self.metrics, self.seconds = folder, options, notes, metrics, seconds
        self.handover, self.signals = Handover(resumed), StopSignals()
        self.best = resumed["best_val_sw2"] if resumed else math.inf
        self.saved_step = self.first_step = resumed["global_step"] if resumed else 0
        self.score = math.inf  # of a validation since the last step
        self.faulty: Tensor | bool = False
        self.error = ""
        # The time of the steps alone, over all jobs.
        self.step_seconds: float = resumed.get("step_seconds", 0.0) if resumed else 0.0

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.agree, self.saved_at, self.deadline = Agreement(trainer), time.monotonic(), time.monotonic() + self.seconds
        if sum(self.agree(trainer.global_step, -trainer.global_step)):
            raise Halt(
                error=f"the ranks see different checkpoints in {self.folder.path}. Put it on a shared file system."
            )

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, batch: Any, batch_idx: int) -> None:
        super().on_train_batch_start(trainer, pl_module, batch, batch_idx)
        self.step_began = time.monotonic()

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        self.step_seconds += time.monotonic() - self.step_began
        self.faulty = ~outputs["distance"].isfinite() | self.faulty

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        if not trainer.sanity_checking:
            self.score = float(trainer.callback_metrics.get("val/sw2", math.inf))

    def on_save_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: Checkpoint) -> None:
        settle_counters(trainer, checkpoint)
        checkpoint |= {"best_val_sw2": self.best, "step_seconds": self.step_seconds, **self.notes}

    def between_steps(self, trainer: Trainer, epoch_is_over: bool) -> None:
        step, now, score, self.score = trainer.global_step, time.monotonic(), self.score, math.inf
        has_row = self.metrics is not None and bool(self.metrics.waiting)
        # Reading the flag waits for a GPU, so that is done only where logging has just waited.
        faulty: int = (has_row or trainer.strategy.root_device.type == "cpu") and bool(self.faulty)
        if self.metrics is not None and not faulty:
            try:
                self.metrics.flush(step)
            except BoswError as error:
                self.error = str(error)
        is_late: int = now >= self.deadline and step > self.first_step
        is_due: int = now - self.saved_at >= self.options.every_seconds
        signal, is_late, is_due, faulty, failed = self.agree(
            self.signals.received, is_late, is_due, faulty, bool(self.error)
        )
        is_best = score < self.best
        if (
            not (faulty or failed)
            and step > self.saved_step
            and (signal or is_late or is_due or epoch_is_over or is_best)
        ):
            weights = [value for value in trainer.lightning_module.state_dict().values() if isinstance(value, Tensor)]
            finite = torch.stack([value.isfinite().all() for value in weights]).all()
            if not (faulty := self.agree(bool(self.faulty) or not finite)[0]):
                self.best = score if is_best else self.best
                self._save(trainer, is_best)
                failed = self.agree(bool(self.error))[0]
        if faulty:
            kept = f"The checkpoint of step {self.saved_step} is kept." if self.saved_step else "Nothing was saved."
            raise Halt(
                error=f"the loss turned NaN or infinite by step {step}. {kept} Lower the learning rate or step size."
            )
        if failed:
            raise Halt(error=self.error or "the first rank could not write to the run's folder.")
        if (signal or is_late) and step != trainer.estimated_stepping_batches:
            raise Halt(signal)

    def _save(self, trainer: Trainer, is_best: bool) -> None:
        trainer.save_checkpoint("", weights_only=False)
        checkpoint, self.handover.dumped = self.handover.dumped, {}
        if self.metrics is not None:
            is_kept = ends_an_epoch(checkpoint) and checkpoint["epoch"] in self.options.keep_epochs
            try:
                self.metrics.flush(trainer.global_step, sync=True)
                self.folder.save(checkpoint, [BEST] * is_best + [f"epoch_{checkpoint['epoch']}.ckpt"] * is_kept)
            except BoswError as error:
                self.error = str(error)
                return
        self.saved_step, self.saved_at = trainer.global_step, time.monotonic()
