"""Callbacks that show how a run goes: the progress bar, and the speed, directions and shapes for W&B."""

import math
import time
from typing import Any

import numpy as np
from lightning.pytorch import Callback, Trainer
from torch import Tensor
from tqdm import tqdm

from .._support.lightning_internals import align_logger_step
from .._support.progress import progress_bar
from ..callback import sliced_losses
from ..losses.schedule import Ranks
from ..plotting import thinned
from .jobs import Job
from .wandb_logger import WandbRunLogger

_MEDIA_PER_RUN = 20
_HEADLINES = ("train/loss", "val/sw2", "flow/sw2")


class BetweenSteps(Callback):
    """Acts when an optimiser step, and any validation after it, is over."""

    def between_steps(self, trainer: Trainer, epoch_is_over: bool) -> None:
        raise NotImplementedError

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, batch: Any, batch_idx: int) -> None:
        if batch_idx % trainer.accumulate_grad_batches == 0:
            self.between_steps(trainer, epoch_is_over=False)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        self.between_steps(trainer, epoch_is_over=True)


class AlignedSteps(BetweenSteps):
    """Keeps the steps that loggers are told the same as in a run that was never resumed."""

    def between_steps(self, trainer: Trainer, epoch_is_over: bool) -> None:
        align_logger_step(trainer)


class StepBar(BetweenSteps):
    """One bar for the whole run. It shows metrics that are logged anyway, so it never waits for a device."""

    def __init__(self, latest: dict[str, float]) -> None:
        self.latest = latest
        self.bar: tqdm | None = None

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        total = trainer.estimated_stepping_batches
        self.bar = progress_bar(
            None, "Training", initial=trainer.global_step, total=total if total > 0 else None, unit="step"
        )

    def between_steps(self, trainer: Trainer, epoch_is_over: bool) -> None:
        if self.bar is not None and not self.bar.disable:
            shown = ", ".join(f"{name}={self.latest[name]:.4g}" for name in _HEADLINES if name in self.latest)
            self.bar.set_postfix_str(shown, refresh=False)
            self.bar.update(trainer.global_step - self.bar.n)

    def on_train_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if self.bar is not None:
            self.bar.close()

    def on_exception(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        self.on_train_end(trainer)


def _coloured(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    from matplotlib import colormaps

    shares = (values - values.min()) / (np.ptp(values) or 1)
    return np.hstack([points, colormaps["viridis"](shares, bytes=True)[:, :3]])


class WandbMonitor(BetweenSteps):
    def __init__(self, logger: WandbRunLogger, job: Job) -> None:
        self.logger, self.job = logger, job
        self.clouds, self.since, self.next_media = 0, time.perf_counter(), 0.0

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        clouds = batch[0] if isinstance(batch, tuple) else batch
        self.clouds += len(clouds) * trainer.world_size if isinstance(clouds, Tensor) else 1

    def between_steps(self, trainer: Trainer, epoch_is_over: bool) -> None:
        step, total, logged = trainer.global_step, trainer.estimated_stepping_batches, self.logger.logged
        is_scored = "val/sw2" in logged or "flow/sw2" in logged
        if not (is_scored or "train/loss" in logged):
            return
        values: dict[str, Any] = {"speed/clouds_per_second": self.clouds / (time.perf_counter() - self.since)}
        for loss in sliced_losses(self.job.task)[:1]:
            values |= {"selector/seconds": loss.schedule.seconds, "selector/slices": loss.schedule.slices}
        if is_scored and (step >= self.next_media or step == total):
            self.next_media = step + max(total / _MEDIA_PER_RUN, 1) if 0 < total < math.inf else 1.5 * step
            with self.logger.guarded():
                values |= self._media()
        self.logger.log_metrics(values, step - 1)
        self.clouds, self.since, self.logger.logged = 0, time.perf_counter(), set()

    def _media(self) -> dict[str, Any]:
        import wandb

        media: dict[str, Any] = {}
        for loss in sliced_losses(self.job.task)[:1]:
            directions, costs = (values[:4096].double().numpy() for values in loss.schedule.last_on_cpu(Ranks()))
            media["selector/directions"] = wandb.Object3D(_coloured(thinned(directions), costs))
        for name, clouds in self.job.previews().items() if self.logger.shows_geometry else ():
            media[f"clouds/{name}"] = [wandb.Object3D(thinned(cloud)) for cloud in clouds[:4]]
        return media
