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

from bosw_lightning.core.errors import BoswError, option, require_number
from bosw_lightning.lightning_internals import settle_counters
from bosw_lightning.nn.models.parts import is_plain
from bosw_lightning.nn.ops.backends.choice import backend_for, prefer
from bosw_lightning.stored.checkpoints import BEST, CHECKPOINT_VERSION, Checkpoint

from .cluster import Agreement
from .csv_logger import MetricsFile
from .folder import RunFolder
from .monitor import BetweenSteps, loss_in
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


class InMemoryIO(CheckpointIO):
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
        self.io, self.signals, stored = InMemoryIO(resumed), StopSignals(), resumed or {}
        self.best: float | None = stored.get("best_score")
        self.saved_step = self.first_step = stored.get("global_step", 0)
        self.step_seconds: float = stored.get("step_seconds", 0.0)  # of the steps alone, over all jobs
        self.score: float | None = None  # of a validation since the last step
        self.losses: Tensor | float = 0.0  # their sum, which stays on the device. It is finite if all were.
        self.error, self.has_scored = "", False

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
        if (loss := loss_in(outputs)) is not None:
            self.losses = loss.float() + self.losses

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        self.has_scored = not trainer.sanity_checking

    def on_save_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: Checkpoint) -> None:
        settle_counters(trainer, checkpoint, *self.position)
        checkpoint |= {"format_version": CHECKPOINT_VERSION, "best_score": self.best, "step_seconds": self.step_seconds}
        checkpoint |= {"stopped_early": trainer.should_stop and not self.is_at_end, **self.notes}
        for key in {"hyper_parameters", "datamodule_hyper_parameters"} & checkpoint.keys():
            checkpoint[key] = {name: value for name, value in checkpoint[key].items() if is_plain(value)}

    def _better_score(self, trainer: Trainer, epoch_is_over: bool) -> float | None:
        """The task's ``monitor``, if it is new and the best so far."""
        task, has_scored, self.has_scored = trainer.lightning_module, self.has_scored, False
        if not (name := getattr(task, "monitor", None)) or not (
            has_scored or (epoch_is_over and not trainer.val_dataloaders)
        ):
            return None
        if name not in trainer.callback_metrics:
            if not has_scored and name.startswith("val"):  # validation is turned off
                return None
            self.error = (
                f"the task's monitor is '{name}', but it logs only {', '.join(trainer.callback_metrics)}. Mend it."
            )
            return None
        score, sign = float(trainer.callback_metrics[name]), -1 if getattr(task, "mode", "min") == "max" else 1
        return score if sign * score < (math.inf if self.best is None else sign * self.best) else None

    def between_steps(self, trainer: Trainer, epoch_is_over: bool) -> None:
        step, now, better = trainer.global_step, time.monotonic(), self._better_score(trainer, epoch_is_over)
        device = trainer.strategy.root_device
        # Reading the sum waits for a GPU, so that is done only where logging has just waited.
        has_row = self.metrics is not None and bool(self.metrics.waiting)
        faulty: int = (has_row or device.type == "cpu") and not math.isfinite(self.losses)
        if self.metrics is not None and not faulty:
            try:
                self.metrics.flush(step)
            except BoswError as error:
                self.error = str(error)
        is_late: int = now >= self.deadline and step > self.first_step
        is_due: int = now - self.saved_at >= self.options.every_seconds
        is_best: int = better is not None and trainer.is_global_zero
        flags = (
            self.signals.received,
            is_late,
            is_due,
            is_best,
            faulty,
            bool(self.error),
            backend_for(device) == "torch",
        )
        signal, is_late, is_due, is_best, faulty, failed, has_fallen_back = self.agree(*flags)
        if has_fallen_back and backend_for(device) != "torch":
            prefer("torch", device)
        is_wanted = signal or is_late or is_due or epoch_is_over or is_best
        if is_wanted and step > self.saved_step and not (faulty or failed):
            weights = [own.isfinite().all() for own in trainer.lightning_module.parameters()]
            if not (faulty := self.agree(not math.isfinite(self.losses) or not torch.stack(weights).all())[0]):
                self.best = better if is_best else self.best
                self._save(trainer, bool(is_best))
                failed = self.agree(bool(self.error))[0]
        if faulty:
            kept = f"The checkpoint of step {self.saved_step} is kept." if self.saved_step else "Nothing was saved."
            raise Halt(
                error=f"the loss turned NaN or infinite by step {step}. {kept} Lower the learning rate or step size."
            )
        if failed:
            raise Halt(error=self.error or "the first rank could not write to the run's folder.")
        if (signal or is_late) and not (self.is_at_end or trainer.should_stop):
            raise Halt(signal)

    def _save(self, trainer: Trainer, is_best: bool) -> None:
        trainer.save_checkpoint("", weights_only=False)
        checkpoint, self.io.dumped, (epoch, done) = self.io.dumped, {}, self.position
        if self.metrics is not None:
            copies = [BEST] if is_best else []
            if done == 0 and epoch in self.options.keep_epochs:
                copies.append(f"epoch_{epoch}.ckpt")
            try:
                self.metrics.flush(trainer.global_step, sync=True)
                self.folder.save(checkpoint, copies)
            except BoswError as error:
                self.error = str(error)
                return
        self.saved_step, self.saved_at = trainer.global_step, time.monotonic()
