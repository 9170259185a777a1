"""What the LightningModules have in common: their callback, their logging and their checkpoints."""

import io
import os
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any, ClassVar, Self

import torch
from lightning.pytorch import Callback
from torch import Tensor

from bosw_lightning.callback import SelectorCallback, TrainerRanks, sliced_losses
from bosw_lightning.core.errors import BoswError
from bosw_lightning.core.imports import require_allowed
from bosw_lightning.core.io.content import naming
from bosw_lightning.lightning_internals import is_last_step, logger_step, logs_this_step
from bosw_lightning.nn.directions import Selector, options_of
from bosw_lightning.nn.directions.names import NAMES
from bosw_lightning.nn.models.parts import describe
from bosw_lightning.nn.models.trial import require_as_trained
from bosw_lightning.stored.checkpoints import open_run, read_checkpoint
from bosw_lightning.stored.migrate import CHECKPOINT_VERSION, Checkpoint

from .protocol import TaskHooks

PLUGGED_IN = ("encoder", "decoder", "loss", "selector")


def selector_arguments(
    selector: str | Selector, options: dict[str, Any] | None, refresh: tuple[int, str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The selector's options, with the task's period of refresh; and the hyperparameters that describe the selector."""
    options = dict(options or {})
    if not isinstance(selector, str):
        name, kept = describe(selector)
        return options, {"selector": name, "selector_options": kept}
    if "." not in selector and "refresh_every" in options_of(selector):
        options = dict(zip(("refresh_every", "refresh_unit"), refresh)) | options
    return options, {"selector": str(selector), "selector_options": options}


class _Arguments(dict):
    """Lightning compares this with each of the constructor's arguments, and an array would answer for each element."""

    __array_ufunc__ = None


class Task(TaskHooks):
    """``training_step`` returns the loss; or ``loss`` to descend on, and ``distance`` to log as ``train/loss``."""

    task_name: ClassVar[str]

    def __init__(self, selector_callback: SelectorCallback | None) -> None:
        super().__init__()
        self.selector_callback = selector_callback
        self._distances: list[Tensor] = []
        self._step_before = 0
        self.scoring_seconds = 0.0  # in scores that are only taken now and then

    @staticmethod
    def arguments_in(scope: dict[str, Any]) -> dict[str, Any]:
        """A constructor's settings, from its ``locals()``."""
        return {
            k: v for k, v in scope.items() if k not in ("self", "__class__", "source", "target", "selector_callback")
        }

    def remember_arguments(self, values: dict[str, Any]) -> None:
        """Plain values only, so that a checkpoint loads with ``weights_only=True``."""
        self.save_hyperparameters(_Arguments(values))

    def configure_callbacks(self) -> list[Callback]:
        return [self.selector_callback or SelectorCallback()] if sliced_losses(self) else []

    def is_last_step(self) -> bool:
        return self.trainer.should_stop or is_last_step(self.trainer)

    def step_scores(self) -> dict[str, float]:
        """Further metrics of the optimiser step that has just been made. They must be the same on every rank."""
        return {}

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        self._step_before = self.global_step

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        """Logs sparsely, since a call of ``self.log`` costs half as much as a flow's step, and waits for the device."""
        trainer = self.trainer
        self._distances += [outputs.get("distance", outputs["loss"])] if outputs else []
        if self.global_step == self._step_before or not self._distances:
            return
        distances = self._distances
        self._distances = []
        scores = self.step_scores()
        is_due = logs_this_step(trainer)
        if not (is_due or scores or batch_idx + 1 == trainer.num_training_batches or self.is_last_step()):
            return
        loss = TrainerRanks(trainer).sum(torch.stack(distances).mean()) / trainer.world_size
        loss = loss.cpu()  # or Lightning's progress bar would read it from the device at every later step
        self.log("train/loss", loss, prog_bar=True, batch_size=1)
        # Lightning would drop what falls between its logging steps, and repeat an old score at each later one.
        self.log_dict(scores, logger=False, batch_size=1)
        if extra := scores if is_due else {"train/loss": float(loss), **scores}:
            for logger in self.loggers:
                logger.log_metrics(extra, logger_step(trainer))

    def on_save_checkpoint(self, checkpoint: Checkpoint) -> None:
        checkpoint |= {"format_version": CHECKPOINT_VERSION, "task": self.task_name}
        for loss in sliced_losses(self):  # a default selector gives way to that of a state that was loaded
            if self.hparams.get("selector") in NAMES and loss.schedule.name in NAMES:
                checkpoint.get("hyper_parameters", {})["selector"] = loss.schedule.name

    @classmethod
    def stored_arguments(cls, checkpoint: Checkpoint) -> dict[str, Any]:
        """The constructor's arguments that are not among the hyperparameters."""
        return {}

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | os.PathLike | IO[bytes],
        map_location: Any = None,
        *,
        allow_import: Iterable[str] = (),
        **overrides: Any,
    ) -> Self:
        """As Lightning's, for a checkpoint or a run's folder. Nothing is unpickled, and nothing imported unasked.

        For an encoder, decoder, loss or selector of your own, pass the object again (``encoder=MyEncoder()``), or name
        its module in ``allow_import``.
        """
        if isinstance(checkpoint_path, str | os.PathLike):
            checkpoint = open_run(Path(checkpoint_path)).checkpoint
        else:
            checkpoint = read_checkpoint(checkpoint_path)
        if checkpoint["task"] != cls.task_name:
            raise BoswError(f"{checkpoint_path} is from the task {checkpoint['task']}. Load it with that task's class.")
        stored = {k: v for k, v in checkpoint.get("hyper_parameters", {}).items() if not k.startswith("_")}
        for what in PLUGGED_IN:
            if what not in overrides:
                require_allowed(what, stored.get(what, ""), allow_import)
                require_allowed("selector", (stored.get(f"{what}_options") or {}).get("selector", ""), allow_import)
            elif overrides[what] != stored.get(what):
                stored.pop(f"{what}_options", None)
        kept = {
            key: value
            for key, value in checkpoint.items()
            if key not in ("optimizer_states", "hparams_name", "hparams_type")
        }
        torch.save(kept | {"hyper_parameters": stored}, checked := io.BytesIO())
        checked.seek(0)
        overrides = cls.stored_arguments(checkpoint) | overrides | {"weights_only": True}
        task = super().load_from_checkpoint(checked, map_location, **overrides)
        if trials := checkpoint.get("trials"):
            with naming(str(checkpoint_path)):
                require_as_trained(task.get_submodule("network"), trials, "Pass the module, as {what}=Mine(...).")
        return task
