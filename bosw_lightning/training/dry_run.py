"""The dry run: a few real steps and one validation, timed, with nothing written."""

import datetime
import math
import shutil
import statistics
import sys
import time
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from .._support.errors import BoswError
from .stopping import Halt

_STEPS = 5
_CHECKPOINTS = 7  # last, previous, best, three kept epochs, and one being written


class DryRun(Callback):
    def __init__(self) -> None:
        self.marks: list[float] = []
        self.validating = 0.0

    def _now(self, trainer: Trainer) -> float:
        if trainer.strategy.root_device.type == "cuda":
            torch.cuda.synchronize()
        return time.perf_counter()

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.total, self.marks = trainer.estimated_stepping_batches, [self._now(trainer)]
        self.epoch_steps = math.ceil(trainer.num_training_batches / trainer.accumulate_grad_batches)
        self.validate_every, trainer.check_val_every_n_epoch = trainer.check_val_every_n_epoch or 1, 10**9

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        if trainer.strategy.reduce_boolean_decision(not outputs["distance"].isfinite(), all=False):
            raise Halt(
                error="the loss turned NaN or infinite in the first steps. Lower the learning rate or step size."
            )
        if trainer.global_step == len(self.marks):
            self.marks.append(self._now(trainer))
        if trainer.global_step >= _STEPS:
            trainer.should_stop, trainer.check_val_every_n_epoch = True, 1

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        self.validating = self._now(trainer) - self.marks[-1]

    def report(self, trainer: Trainer, folder: Path, done: int) -> str:
        step = statistics.median(later - earlier for earlier, later in zip(self.marks, self.marks[1:]))
        weights = sum(value.numel() * value.element_size() for value in trainer.lightning_module.parameters())
        needed = 3 * weights * _CHECKPOINTS  # Adam holds two values for each weight
        free = shutil.disk_usage(folder).free
        if needed > free:
            raise BoswError(
                f"{folder} has {free / 1e6:.0f} MB free, and checkpoints may take {needed / 1e6:.0f} MB. Free some."
            )
        left = max(0, self.total - done)
        if 0 < self.total < math.inf:
            seconds = left * (step + self.validating / (self.epoch_steps * self.validate_every))
            expected = f"{datetime.timedelta(seconds=round(seconds))} for {left:,} steps"
        else:
            expected = "unbounded, since the run has no limit on epochs or steps"
        lines = [
            "Dry run: the data, the folder and the devices are in order. Nothing was written.",
            f"  devices        {trainer.world_size} x {trainer.strategy.root_device.type}",
            f"  one step       {step:.3g} s" + (f"; one validation {self.validating:.3g} s" if self.validating else ""),
            f"  expected time  {expected}",
            f"  disk           up to {needed / 1e6:.0f} MB of {free / 1e6:,.0f} MB free",
        ]
        if sys.platform != "win32":
            import resource

            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
            lines.append(f"  peak memory    {peak / 1e9:.2f} GB for each process")
        if trainer.strategy.root_device.type == "cuda":
            lines.append(f"  GPU memory     {torch.cuda.max_memory_reserved() / 1e9:.2f} GB for each device")
        return "\n".join(lines)
