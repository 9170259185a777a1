"""The callback that keeps a run: metrics, checkpoints and orderly stops.

All of it happens between optimiser steps, after any validation, so a checkpoint never holds half of anything.
"""

import math
import time
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins import CheckpointIO
from torch import Tensor

from .._support.errors import BoswError
from .._support.progress import progress_bar
from ..callback import TrainerRanks
from ..io.checkpoint import BEST, CHECKPOINT_VERSION
from .cluster import Agreement, StopSignals
from .folder import RunFolder
from .records import Records
from .settings import CheckpointOptions
from .tracking import Tracker


class Halt(Exception):
    """Every rank raises this at the same step: for a signal's number, or for an error."""

    def __init__(self, signal: int = 0, error: str = "") -> None:
        self.signal, self.error = signal, error


class Store(CheckpointIO):
    """Hands Lightning the checkpoint that was already read and checked, and takes the ones that it dumps."""

    def __init__(self, loaded: dict[str, Any] | None) -> None:
        self.loaded, self.dumped = loaded, None

    def load_checkpoint(self, *_: Any, **__: Any) -> Any:
        loaded, self.loaded = self.loaded, None
        return loaded

    def save_checkpoint(self, checkpoint: Any, *_: Any, **__: Any) -> None:
        self.dumped = checkpoint

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


def _counters(count: int) -> dict[str, int]:
    return dict.fromkeys(("ready", "started", "processed", "completed"), count)


def _settle_counters(trainer: Trainer, checkpoint: dict[str, Any]) -> None:
    """Make the loop's counters say "between two batches", which is the one state that Lightning resumes exactly."""
    progress, epoch = trainer.fit_loop.epoch_loop.batch_progress, trainer.current_epoch
    done = progress.current.completed
    if done >= trainer.num_training_batches:
        epoch, done = epoch + 1, 0
    begun = epoch + (done > 0)
    epochs = _counters(epoch) | {"ready": begun, "started": begun}
    loop = checkpoint["loops"]["fit_loop"]
    loop["epoch_progress"] = {"total": epochs, "current": dict(epochs)}
    for name, total, current in (("epoch_loop", progress.total.completed, done), ("epoch_loop.val_loop", 0, 0)):
        loop[f"{name}.batch_progress"] = {
            "total": _counters(total),
            "current": _counters(current),
            "is_last_batch": False,
        }
    checkpoint["epoch"] = epoch


class Keeper(Callback):
    """``records`` and ``tracker`` exist on the first rank only."""

    def __init__(
        self,
        folder: RunFolder,
        options: CheckpointOptions,
        stored: dict[str, Any],
        resumed: dict[str, Any] | None,
        records: Records | None,
        tracker: Tracker | None,
        show_progress: bool,
    ) -> None:
        self.folder, self.options, self.stored, self.records, self.tracker = folder, options, stored, records, tracker
        self.store, self.signals, self.show_progress = Store(resumed), StopSignals(), show_progress
        self.best = resumed["best_val_sw2"] if resumed else math.inf
        self.saved_step = self.seen_step = resumed["global_step"] if resumed else 0
        self.distances: list[Tensor] = []
        self.faulty: Tensor | bool = False
        self.error = ""
        self.bar: Any = None
        self.headline: dict[str, str] = {}

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.agree, self.saved_at = Agreement(trainer), time.monotonic()
        if sum(self.agree(trainer.global_step, -trainer.global_step)):
            raise Halt(
                error=f"the ranks see different checkpoints in {self.folder.path}. Put it on a shared file system."
            )
        total = trainer.estimated_stepping_batches
        self.bar = progress_bar(
            None,
            "Training",
            shown=self.show_progress,
            initial=trainer.global_step,
            total=total if total > 0 else None,
            unit="step",
        )

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, batch: Any, batch_idx: int) -> None:
        if batch_idx % trainer.accumulate_grad_batches == 0:
            self._between_steps(trainer, pl_module, epoch_is_over=False)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        self.distances.append(outputs["distance"])
        self.faulty = ~outputs["distance"].isfinite() | self.faulty
        if self.tracker:
            self.tracker.clouds += len(batch) * trainer.world_size if isinstance(batch, Tensor) else 1

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._between_steps(trainer, pl_module, epoch_is_over=True)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self.bar.close()

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        if self.bar is not None:
            self.bar.close()

    def on_save_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        _settle_counters(trainer, checkpoint)
        checkpoint |= {"format_version": CHECKPOINT_VERSION, "best_val_sw2": self.best, **self.stored}

    def _between_steps(self, trainer: Any, task: Any, epoch_is_over: bool) -> None:
        step, metrics, task.reported = trainer.global_step, task.reported, {}
        logs = step > self.seen_step and (
            epoch_is_over or bool(metrics) or step % max(1, trainer.log_every_n_steps) == 0
        )
        if logs:
            mean = TrainerRanks(trainer).sum(torch.stack(self.distances).mean()) / trainer.world_size
            metrics = {"train/loss": float(mean), **metrics}
        self.bar.update(step - self.seen_step)
        self.distances, self.seen_step = [], step
        faulty: int = (logs or task.device.type == "cpu") and bool(self.faulty)  # reading it would wait for a GPU
        if logs and not faulty:
            self._record(trainer, task, step, metrics)

        is_due: int = time.monotonic() - self.saved_at >= self.options.every_seconds
        signal, is_due, faulty, failed = self.agree(self.signals.received, is_due, faulty, bool(self.error))
        is_best = metrics.get("val/sw2", math.inf) < self.best
        if not (faulty or failed) and step > self.saved_step and (signal or is_due or epoch_is_over or is_best):
            weights = [value for value in task.state_dict().values() if isinstance(value, Tensor)]
            finite = torch.stack([value.isfinite().all() for value in weights]).all()
            if not (faulty := self.agree(bool(self.faulty) or not finite)[0]):
                self.best = metrics["val/sw2"] if is_best else self.best
                self._save(trainer, is_best)
                failed = self.agree(bool(self.error))[0]
        if faulty:
            kept = f"The checkpoint of step {self.saved_step} is kept." if self.saved_step else "Nothing was saved."
            raise Halt(
                error=f"the loss turned NaN or infinite by step {step}. {kept} Lower the learning rate or step size."
            )
        if failed:
            raise Halt(error=self.error or "the first rank could not write to the run's folder.")
        if signal and step != trainer.estimated_stepping_batches:
            raise Halt(signal)

    def _record(self, trainer: Trainer, task: Any, step: int, metrics: dict[str, float]) -> None:
        if self.records is None:
            return
        try:
            self.records.add(step, metrics)
        except BoswError as error:
            self.error = str(error)
        for logger in trainer.loggers:
            logger.log_metrics(metrics, step)
        if self.tracker:
            self.tracker.log_step(trainer, task, metrics)
        self.headline |= {name: f"{value:.4g}" for name, value in metrics.items() if name.endswith(("loss", "sw2"))}
        self.bar.set_postfix(self.headline, refresh=False)

    def _save(self, trainer: Trainer, is_best: bool) -> None:
        trainer.save_checkpoint("", weights_only=False)
        checkpoint: Any = self.store.dumped
        if self.records is not None:
            position = checkpoint["loops"]["fit_loop"]["epoch_loop.batch_progress"]["current"]["completed"]
            is_kept = position == 0 and checkpoint["epoch"] in self.options.keep_epochs
            try:
                self.records.sync()
                self.folder.save(checkpoint, [BEST] * is_best + [f"epoch_{checkpoint['epoch']}.ckpt"] * is_kept)
            except BoswError as error:
                self.error = str(error)
                return
        self.store.dumped, self.saved_step, self.saved_at = None, trainer.global_step, time.monotonic()
