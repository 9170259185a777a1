"""What is settled before a run takes a step: its seed, its data, its task, and the checkpoint that it starts from."""

import dataclasses
import os
import zlib
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningDataModule, Trainer, seed_everything

from bosw_lightning.callback import sliced_losses
from bosw_lightning.core.errors import BoswError, option, require_count
from bosw_lightning.core.io.content import naming
from bosw_lightning.datamodules.protocol import RunData
from bosw_lightning.nn.directions.selector import Stateless, selection
from bosw_lightning.stored.checkpoints import open_run
from bosw_lightning.stored.migrate import Checkpoint
from bosw_lightning.tasks.task import Task

from .settings import Settings


def seed_of(settings: Settings, folder: Path, resumed: Checkpoint | None) -> int:
    seed = settings.values["seed_everything"]
    if isinstance(seed, bool):  # any seed will do, but every rank and every resume must get the same
        return resumed["settings"]["seed_everything"] if resumed else zlib.crc32(os.fsencode(folder.absolute()))
    require_count(option("seed_everything"), seed, 0, 2**32 - 1)
    return seed


class Job:
    """A task with its data. ``data`` is None for a task that has loaders of its own."""

    def __init__(self, settings: Settings, seed: int, resumed: Checkpoint | None = None) -> None:
        self.settings = settings
        self.seed = seed_everything(seed, verbose=False)
        source = settings.values["init_from"]
        parent = open_run(Path(source).expanduser()) if source and not resumed else None

        self.data = self._new_data()
        if self.data and resumed:
            self.data.continue_from(resumed)
        if self.data and parent:
            self.data.start_from(parent.checkpoint)
        self.datamodule = self.data if isinstance(self.data, LightningDataModule) else None

        self.task = settings.task(**settings.model, **self._linked_arguments())
        if parent:
            with naming(parent.path):
                self.task.start_from(parent.checkpoint)

    def _new_data(self) -> RunData | None:
        kind: Any = self.settings.data_class
        if kind is None:
            return None
        fields = {setting.name for setting in dataclasses.fields(kind)}
        offered = {"seed": self.seed, "demo": self.settings.values["demo"]}
        return kind(**self.settings.data, **{name: value for name, value in offered.items() if name in fields})

    def _linked_arguments(self) -> dict[str, Any]:
        linked = self.settings.linked
        offered: dict[str, Any] = {"seed": self.seed} | (self.data.arguments if self.data else {})
        if "selector" in linked:
            offered |= self.settings.selector.arguments()
        for name in ("n_classes", "n_points", "dim"):
            if name in linked and name not in offered:
                raise BoswError(
                    f"the task needs {name}, which its data does not give. "
                    f"Set {option('data.labels')} to true, or {option(f'model.{name}')}."
                )
        return {name: offered[name] for name in linked if name in offered}

    @property
    def chooser(self) -> str | None:
        """The metric that chooses ``best.ckpt``."""
        monitor = self.task.monitor
        return monitor if not self.data or self.data.may_choose_best or str(monitor).startswith("train") else None

    def check(self, trainer: Trainer) -> None:
        """Refuse what cannot work, before anything is written."""
        if self.task.monitor and self.task.mode not in ("min", "max"):
            raise BoswError(f"the task's mode is {self.task.mode!r}. Make it 'min' or 'max'.")
        if not self.data:
            return
        self.data.check_trainer(trainer)
        for loss in sliced_losses(self.task) if isinstance(self.task, Task) else ():
            if isinstance(loss.selector, Stateless):  # some designs exist only in three dimensions
                selection(loss.selector, lambda directions: torch.zeros(len(directions)), 1, self.data.dim, 0)
