"""Callbacks that follow a run: its steps, its hardware, the progress bar, and the speed and pictures for W&B."""

import math
import time
from typing import Any

import numpy as np
from lightning.pytorch import Callback, Trainer
from torch import Tensor
from tqdm import tqdm

from bosw_lightning.callback import agree_on_backend, sliced_losses
from bosw_lightning.core.errors import log
from bosw_lightning.core.plotting import clouds_figure, heat
from bosw_lightning.core.progress import progress_bar
from bosw_lightning.core.randomness import thinned
from bosw_lightning.core.rendering import in_3d
from bosw_lightning.lightning_internals import align_logger_step, is_last_step, position
from bosw_lightning.nn.devices import device_name
from bosw_lightning.nn.losses.schedule import Ranks
from bosw_lightning.nn.ops.backends.choice import prefer

from .wandb_logger import WandbRunLogger

_MEDIA_PER_RUN = 20
_MOST_POINTS = 4096


def loss_in(outputs: Any) -> Tensor | None:
    loss = outputs.get("loss") if isinstance(outputs, dict) else outputs
    return loss.detach().sum() if isinstance(loss, Tensor) and loss.ndim else loss


class BetweenSteps(Callback):
    """Acts when an optimiser step is over, with any validation after it and all that the end of an epoch brings.

    ``position`` is then the epoch, and the batches that are done of it.
    """

    position = (0, 0)
    has_ended_epoch = False
    is_at_end = False

    def between_steps(self, trainer: Trainer, epoch_is_over: bool) -> None:
        raise NotImplementedError

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, batch: Any, batch_idx: int) -> None:
        if batch_idx and batch_idx % trainer.accumulate_grad_batches == 0:
            self.position = trainer.current_epoch, batch_idx
            self.between_steps(trainer, epoch_is_over=False)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        self.position = position(trainer)
        self.has_ended_epoch = True
        self.is_at_end = is_last_step(trainer)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        if self.has_ended_epoch:
            self.has_ended_epoch = False
            self.between_steps(trainer, epoch_is_over=True)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self.on_train_epoch_start(trainer, pl_module)


class Pace(Callback):
    """Tells the loggers the same steps as a run that was never resumed would, and scores the final weights."""

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, batch: Any, batch_idx: int) -> None:
        align_logger_step(trainer)

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if is_last_step(trainer):
            trainer.should_stop = True
            trainer.check_val_every_n_epoch = 1


class Hardware(Callback):
    """Settles the back end, and says what the run computes with. On its kind of device, a resumed run keeps its own."""

    def __init__(self, before: dict[str, Any]) -> None:
        self.facts = dict(before)

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        device = trainer.strategy.root_device
        ranks = trainer.world_size
        precision = str(trainer.precision)
        if self.facts.get("device") == device.type:
            prefer(self.facts["backend"], device)
        name = device_name(device)
        backend = agree_on_backend(trainer)
        self.facts.update(device=device.type, device_name=name, devices=ranks, backend=backend, precision=precision)
        log.info(f"Device: {ranks} x {device.type} ({name}); back end: {backend}; precision: {precision}.")


class StepBar(BetweenSteps):
    """One bar for the whole run. It shows metrics that are logged anyway, so it never waits for a device."""

    def __init__(self, latest: dict[str, float], monitor: str | None) -> None:
        self.latest = latest
        self.monitor = monitor or ""
        self.bar: tqdm | None = None

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        total = trainer.estimated_stepping_batches
        self.bar = progress_bar(
            None, "Training", initial=trainer.global_step, total=total if total > 0 else None, unit="step"
        )

    def between_steps(self, trainer: Trainer, epoch_is_over: bool) -> None:
        if self.bar is not None and not self.bar.disable:
            names = dict.fromkeys([name for name in self.latest if "loss" in name][:1] + [self.monitor])
            shown = ", ".join(f"{name}={self.latest[name]:.4g}" for name in names if name in self.latest)
            self.bar.set_postfix_str(shown, refresh=False)
            self.bar.update(trainer.global_step - self.bar.n)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        super().on_train_end(trainer, pl_module)
        self.on_exception(trainer)

    def on_exception(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if self.bar is not None:
            self.bar.close()


class WandbMonitor(BetweenSteps):
    def __init__(self, logger: WandbRunLogger, data: object) -> None:
        self.logger = logger
        self.data = data
        self.clouds = 0
        self.since = time.perf_counter()
        self.next_media = 0.0

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        clouds = batch[0] if isinstance(batch, tuple | list) else batch
        self.clouds += len(clouds) * trainer.world_size if isinstance(clouds, Tensor) else 1

    def between_steps(self, trainer: Trainer, epoch_is_over: bool) -> None:
        task: Any = trainer.lightning_module
        step = trainer.global_step
        total = trainer.estimated_stepping_batches
        if not self.logger.logged:
            return
        values: dict[str, Any] = {"speed/clouds_per_second": self.clouds / (time.perf_counter() - self.since)}
        for loss in sliced_losses(task)[:1]:
            values |= {"selector/seconds": loss.schedule.seconds, "selector/slices": loss.schedule.slices}
        if task.monitor in self.logger.logged and (step >= self.next_media or self.is_at_end):
            self.next_media = step + max(total / _MEDIA_PER_RUN, 1) if 0 < total < math.inf else 1.5 * step
            with self.logger.guarded():
                values |= self._media(task)
        self.logger.log_metrics(values, step - 1)
        self.clouds = 0
        self.since = time.perf_counter()
        self.logger.logged = set()

    def _media(self, task: Any) -> dict[str, Any]:
        import wandb

        media: dict[str, Any] = {}
        for loss in sliced_losses(task)[:1]:
            directions, costs = (
                values[:_MOST_POINTS].double().numpy() for values in loss.schedule.last_on_cpu(Ranks())
            )
            colors = (255 * heat(costs - costs.min(), np.ptp(costs))).round()
            media["selector/directions"] = wandb.Object3D(np.hstack([in_3d(directions), colors]))
        rows, titles = task.previews(self.data) if self.logger.shows_geometry else ({}, [])
        if rows:
            media["clouds/picture"] = wandb.Image(clouds_figure(rows, titles))
            for name, row in rows.items():
                media[f"clouds/{name}"] = [
                    wandb.Object3D(in_3d(thinned(drawn.points, _MOST_POINTS))) for drawn in row[:4]
                ]
        return media
