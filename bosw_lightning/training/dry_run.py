"""The dry run: a few real steps and one validation, timed, with nothing written."""

import datetime
import math
import shutil
import sys
import time
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from bosw_lightning.core.errors import BoswError
from bosw_lightning.lightning_internals import is_last_step
from bosw_lightning.tasks.task import Task

from .monitor import loss_in
from .stopping import Halt

_CHECKPOINTS = 7  # last, previous, best, three kept epochs, and one being written
_CPU_STEPS = (1, 5)
_GPU_STEPS = (10, 50)  # the steps that warm up, and all


class DryRun(Callback):
    """The device is waited for only at both ends of the timed steps, as in a real run."""

    def __init__(self) -> None:
        self.marks: dict[int, float] = {}
        self.scoring: list[float] = []  # the seconds of each batch of validation

    def _now(self, trainer: Trainer) -> float:
        if trainer.strategy.root_device.type != "cpu":
            torch.accelerator.synchronize()
        return time.perf_counter()

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.marks = {0: self._now(trainer)}
        self.total = trainer.estimated_stepping_batches
        self.warm, self.last = _CPU_STEPS if trainer.strategy.root_device.type == "cpu" else _GPU_STEPS
        self.epoch_steps = math.ceil(min(trainer.num_training_batches, 1e12) / trainer.accumulate_grad_batches)
        self.validate_every = trainer.check_val_every_n_epoch or 1
        trainer.check_val_every_n_epoch = 10**9

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        step = trainer.global_step
        loss = loss_in(outputs)
        if step >= self.last or is_last_step(trainer):
            trainer.should_stop = True
            trainer.check_val_every_n_epoch = 1
        if step not in self.marks and (trainer.should_stop or len(self.marks) == 1 and step >= self.warm):
            self.marks[step] = self._now(trainer)
            if trainer.strategy.reduce_boolean_decision(loss is not None and not loss.isfinite(), all=False):
                raise Halt(
                    error="the loss turned NaN or infinite in the first steps. Lower the learning rate or step size."
                )

    def on_validation_batch_start(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        self.scoring.append(-self._now(trainer))

    def on_validation_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        self.scoring[-1] += self._now(trainer)

    def report(self, trainer: Trainer, folder: Path, done: int) -> str:
        (first, began), (last, ended) = sorted(self.marks.items())[-2:]
        step = (ended - began) / (last - first)
        task = trainer.lightning_module
        occasional = task.scoring_seconds if isinstance(task, Task) else 0.0
        validating = max(0.0, sum(self.scoring) - occasional)
        weights = sum(value.numel() * value.element_size() for value in trainer.lightning_module.parameters())
        needed = 3 * weights * _CHECKPOINTS  # Adam holds two values for each weight
        free = shutil.disk_usage(folder).free
        if needed > free:
            raise BoswError(
                f"{folder} has {free / 1e6:.0f} MB free, and checkpoints may take {needed / 1e6:.0f} MB. Free some."
            )
        left = max(0, self.total - done)
        if 0 < self.total < math.inf:
            seconds = left * (step + validating / (self.epoch_steps * self.validate_every))
            expected = f"{datetime.timedelta(seconds=round(seconds))} for {left:,} steps"
        else:
            expected = "unbounded, since the run has no limit on epochs or steps"
        lines = [
            "Dry run: the data, the folder and the devices are in order. Nothing was written.",
            f"  devices        {trainer.world_size} x {trainer.strategy.root_device.type}",
            f"  one step       {step:.3g} s" + (f"; one validation {validating:.3g} s" if validating else ""),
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
