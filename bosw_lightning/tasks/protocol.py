"""All that ``bosw train`` asks of a task beyond Lightning's interface. docs/extending.md explains each."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

from lightning import LightningModule

from bosw_lightning.core.plotting import Drawn
from bosw_lightning.datamodules.protocol import RunData
from bosw_lightning.nn.models.network import load_weights
from bosw_lightning.stored.migrate import Checkpoint


class TaskHooks(LightningModule):
    """The hooks, with their defaults. A task is any LightningModule, and overrides those that it needs."""

    monitor: ClassVar[str | None] = None  # the metric that chooses best.ckpt, and that the progress bar shows
    mode: ClassVar[str] = "min"  # whether its "min" or its "max" is best
    defaults: ClassVar[dict[str, Any]] = {}  # settings, by dotted key
    cosmetic: ClassVar[Sequence[str]] = ()  # the constructor's arguments that may change when a run resumes
    linked: ClassVar[Sequence[str] | None] = None  # those that come from the data and the run; None for the usual rule
    data_class: ClassVar[type[RunData] | None] = None  # what the data: section sets up

    @classmethod
    def demo_settings(cls, settings: dict[str, Any]) -> dict[str, Any]:
        """For a run on generated input."""
        return {}

    @classmethod
    def inherited(cls, checkpoint: Checkpoint, named: set[str], allowed: Any) -> dict[str, Any]:
        """The settings that come with the weights of ``--init_from``."""
        return {}

    def start_from(self, checkpoint: Checkpoint) -> None:
        load_weights(self, checkpoint["state_dict"], "", "Name a run of the same network.")

    def previews(self, data: Any) -> tuple[dict[str, list[Drawn]], list[str]]:
        """Rows of clouds and their titles, for Weights & Biases."""
        return {}, []

    def save_results(self, folder: Path, data: Any, step: int) -> None:
        """Write files at the end of a run."""


def with_hooks(task: type[LightningModule]) -> type[TaskHooks]:
    """The same task, with the default of each hook that it lacks."""
    if issubclass(task, TaskHooks):
        return task
    return type(task.__name__, (task, TaskHooks), {"__module__": task.__module__, "__doc__": task.__doc__})
