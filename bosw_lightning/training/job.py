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
from bosw_lightning.nn.directions.selector import Stateless, selection
from bosw_lightning.nn.models.network import load_weights
from bosw_lightning.stored.checkpoints import Checkpoint, open_run

from .settings import Settings


def seed_of(settings: Settings, folder: Path, resumed: Checkpoint | None) -> int:
    seed = settings.values["seed_everything"]
    if isinstance(seed, bool):  # any seed will do, but every rank and every resume must get the same
        return resumed["settings"]["seed_everything"] if resumed else zlib.crc32(os.fsencode(folder.absolute()))
    require_count(option("seed_everything"), seed, 0, 2**32 - 1)
    return seed


class Job:
    """A task with its data. All that it asks of them beyond Lightning's interface is optional."""

    def __init__(self, settings: Settings, seed: int, resumed: Checkpoint | None = None) -> None:
        self.settings, self.seed, self.data = settings, seed_everything(seed, verbose=False), None
        if settings.data_class:
            fields = {own.name for own in dataclasses.fields(settings.data_class)}
            offered = {"seed": seed, "demo": settings.values["demo"]}
            self.data = settings.data_class(**settings.data, **{k: v for k, v in offered.items() if k in fields})
            if resumed and hasattr(self.data, "continue_from"):
                self.data.continue_from(resumed)
        offered = {"seed": seed} | getattr(self.data, "arguments", {})
        offered |= settings.selector.arguments() if "selector" in settings.linked else {}
        for name in ("n_classes", "n_points", "dim"):
            if name in settings.linked and name not in offered:
                raise BoswError(
                    f"the task needs {name}, which its data does not give. "
                    f"Set {option('data.labels')} to true, or {option(f'model.{name}')}."
                )
        self.task = settings.task(
            **settings.model, **{name: offered[name] for name in settings.linked if name in offered}
        )
        self.datamodule = self.data if isinstance(self.data, LightningDataModule) else None

    def ask(self, method: str, *args: Any) -> list[Any]:
        """The answers of the data and the task, as far as they have that method."""
        return [getattr(part, method)(*args) for part in (self.data, self.task) if hasattr(part, method)]

    def check(self, trainer: Trainer) -> None:
        """Refuse what cannot work, before anything is written."""
        self.ask("check_trainer", trainer)
        if getattr(self.task, "mode", "min") not in ("min", "max") and getattr(self.task, "monitor", None):
            raise BoswError(f"the task's mode is {self.task.mode!r}. Make it 'min' or 'max'.")
        if dim := self.task.hparams.get("dim") if self.datamodule else getattr(self.task, "dim", None):
            for loss in (loss for loss in sliced_losses(self.task) if isinstance(loss.selector, Stateless)):
                selection(loss.selector, lambda directions: torch.zeros(len(directions)), 1, dim, 0)

    def start_from(self, source: str) -> None:
        path, checkpoint = open_run(Path(source).expanduser())
        with naming(path):
            if not self.ask("start_from", checkpoint):
                load_weights(self.task, checkpoint["state_dict"], "", "Name a run of the same network.")
