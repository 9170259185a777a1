"""Checkpoints and orderly stops.

Both happen between optimiser steps, after any validation, so a checkpoint never holds half of anything.
"""

import math
import time
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins import CheckpointIO
from torch import Tensor

from bosw_lightning.callback import sliced_losses
from bosw_lightning.core.errors import BoswError
from bosw_lightning.lightning_internals import settle_counters
from bosw_lightning.nn.models.parts import is_plain
from bosw_lightning.nn.ops.backends.choice import backend_for, prefer
from bosw_lightning.stored.checkpoints import BEST
from bosw_lightning.stored.migrate import CHECKPOINT_VERSION, Checkpoint

from .cluster import Agreement
from .csv_logger import MetricsFile
from .folder import RunFolder
from .job import Job
from .monitor import BetweenSteps, loss_in
from .stopping import Halt, StopSignals


class InMemoryIO(CheckpointIO):
    """Hands Lightning the checkpoint that was already read and checked, and takes the ones that it dumps."""

    def __init__(self, loaded: Checkpoint | None) -> None:
        self.loaded = loaded or {}
        self.dumped = Checkpoint()

    def load_checkpoint(self, *_: Any, **__: Any) -> Checkpoint:
        loaded = self.loaded
        self.loaded = {}
        return loaded

    def save_checkpoint(self, checkpoint: Checkpoint, *_: Any, **__: Any) -> None:
        self.dumped = checkpoint

    def remove_checkpoint(self, path: str | Path) -> None:
        Path(path).unlink(missing_ok=True)


class _Reasons(NamedTuple):
    """What a rank has noticed between two steps. The ranks then agree on the largest of each."""

    signal: int
    is_late: int  # this job's time is up
    is_due: int  # by the clock, it is time to save
    is_best: int
    has_diverged: int
    has_failed: int
    has_fallen_back: int  # to the torch back end


class Checkpointer(BetweenSteps):
    """``metrics`` exists on the first rank only. ``notes`` go into every checkpoint. ``seconds`` limits this job."""

    def __init__(
        self,
        folder: RunFolder,
        job: Job,
        notes: dict[str, Any],
        resumed: Checkpoint | None,
        metrics: MetricsFile | None,
        seconds: float,
    ) -> None:
        self.folder = folder
        self.options = job.settings.checkpoint
        self.monitor = job.chooser
        self.sign = -1 if job.task.mode == "max" else 1
        self.notes = notes
        self.metrics = metrics
        self.seconds = seconds
        self.io = InMemoryIO(resumed)
        self.signals = StopSignals()

        stored = resumed or {}
        self.best: float | None = stored.get("best_score")
        self.first_step = stored.get("global_step", 0)
        self.saved_step = self.first_step
        self.step_seconds: float = stored.get("step_seconds", 0.0)  # of the steps alone, over all jobs
        self.earlier_choosing: float = stored.get("choosing_seconds", 0.0)  # directions, in the jobs before this
        self.losses: Tensor | float = 0.0  # their sum, which stays on the device. It is finite if all were.
        self.error = ""
        self.has_scored = False

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.agree = Agreement(trainer)
        self.saved_at = time.monotonic()
        self.deadline = self.saved_at + self.seconds
        highest, minus_lowest = self.agree(trainer.global_step, -trainer.global_step)
        if highest != -minus_lowest:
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
        choosing = sum(loss.schedule.seconds for loss in sliced_losses(pl_module))
        checkpoint["choosing_seconds"] = self.earlier_choosing + choosing
        checkpoint |= {"stopped_early": trainer.should_stop and not self.is_at_end, **self.notes}
        for key in {"hyper_parameters", "datamodule_hyper_parameters"} & checkpoint.keys():
            checkpoint[key] = {name: value for name, value in checkpoint[key].items() if is_plain(value)}

    def _better_score(self, trainer: Trainer, epoch_is_over: bool) -> float | None:
        """The monitored metric, if it is new and the best so far."""
        has_scored = self.has_scored
        self.has_scored = False
        is_new = has_scored or (epoch_is_over and not trainer.val_dataloaders)
        if not self.monitor or not is_new:
            return None
        if self.monitor in trainer.callback_metrics:
            score = float(trainer.callback_metrics[self.monitor])
            return score if self.sign * score < (math.inf if self.best is None else self.sign * self.best) else None
        is_validation_off = not has_scored and self.monitor.startswith("val")
        if not is_validation_off:
            logged = ", ".join(trainer.callback_metrics)
            self.error = f"the task's monitor is '{self.monitor}', but it logs only {logged}. Mend it."
        return None

    def _write_metrics(self, step: int) -> None:
        try:
            if self.metrics is not None:
                self.metrics.flush(step)
        except BoswError as error:
            self.error = str(error)

    def _reasons(self, trainer: Trainer, is_best: bool) -> _Reasons:
        """Reading the losses waits for a GPU, so that is done only where logging has just waited."""
        device = trainer.strategy.root_device
        has_row = self.metrics is not None and bool(self.metrics.waiting)
        has_diverged = (has_row or device.type == "cpu") and not math.isfinite(self.losses)
        if not has_diverged:
            self._write_metrics(trainer.global_step)
        now = time.monotonic()
        return _Reasons(
            signal=self.signals.received,
            is_late=now >= self.deadline and trainer.global_step > self.first_step,
            is_due=now - self.saved_at >= self.options.every_seconds,
            is_best=is_best and trainer.is_global_zero,
            has_diverged=has_diverged,
            has_failed=bool(self.error),
            has_fallen_back=backend_for(device) == "torch",
        )

    def _halt_if(self, trainer: Trainer, has_diverged: int = False, has_failed: int = False) -> None:
        if has_diverged:
            kept = f"The checkpoint of step {self.saved_step} is kept." if self.saved_step else "Nothing was saved."
            cause = f"the loss turned NaN or infinite by step {trainer.global_step}."
            raise Halt(error=f"{cause} {kept} Lower the learning rate or step size.")
        if has_failed:
            raise Halt(error=self.error or "the first rank could not write to the run's folder.")

    def _is_finite(self, trainer: Trainer) -> bool:
        weights = [values.isfinite().all() for values in trainer.lightning_module.parameters()]
        return math.isfinite(self.losses) and bool(torch.stack(weights).all())

    def between_steps(self, trainer: Trainer, epoch_is_over: bool) -> None:
        better = self._better_score(trainer, epoch_is_over)
        reasons = _Reasons(*self.agree(*self._reasons(trainer, better is not None)))
        self._halt_if(trainer, reasons.has_diverged, reasons.has_failed)
        device = trainer.strategy.root_device
        if reasons.has_fallen_back and backend_for(device) != "torch":
            prefer("torch", device)

        must_stop = reasons.signal or reasons.is_late
        is_wanted = must_stop or reasons.is_due or reasons.is_best or epoch_is_over
        if is_wanted and trainer.global_step > self.saved_step:
            self._halt_if(trainer, has_diverged=self.agree(not self._is_finite(trainer))[0])
            if reasons.is_best:
                self.best = better
            self._save(trainer, bool(reasons.is_best))
            self._halt_if(trainer, has_failed=self.agree(bool(self.error))[0])
        if must_stop and not (self.is_at_end or trainer.should_stop):
            raise Halt(reasons.signal)

    def _save(self, trainer: Trainer, is_best: bool) -> None:
        trainer.save_checkpoint("", weights_only=False)
        checkpoint = self.io.dumped
        self.io.dumped = {}
        if self.metrics is not None:
            copies = [BEST] if is_best else []
            epoch, batches = self.position
            if batches == 0 and epoch in self.options.keep_epochs:
                copies.append(f"epoch_{epoch}.ckpt")
            try:
                self.metrics.flush(trainer.global_step, sync=True)
                self.folder.save(checkpoint, copies)
            except BoswError as error:
                self.error = str(error)
                return
        self.saved_step = trainer.global_step
        self.saved_at = time.monotonic()
