"""All that is settled before a run takes a step: its seed, its job, and the checkpoint that it goes on from."""

import os
import zlib
from dataclasses import dataclass

import torch
from lightning.pytorch import Trainer, seed_everything

from .._support.errors import BoswError, option, require_count
from ..callback import sliced_losses
from ..directions.selector import Stateless, selection
from ..io.checkpoint import Stored
from .fine_tuning import load_weights
from .folder import RunFolder
from .identity import Identity, identity_of, require_same
from .jobs import Job
from .settings import Settings


@dataclass
class Plan:
    settings: Settings
    job: Job
    identity: Identity
    resumed: Stored | None

    def __post_init__(self) -> None:
        self.done: int = self.resumed.checkpoint["global_step"] if self.resumed else 0

    def is_finished(self, trainer: Trainer) -> bool:
        epochs = self.resumed.checkpoint["epoch"] if self.resumed else 0
        return 0 < trainer.max_steps <= self.done or 0 < (trainer.max_epochs or 0) <= epochs


def _seed(settings: Settings, folder: RunFolder, resumed: Stored | None) -> int:
    seed = settings.values["seed_everything"]
    if isinstance(seed, bool):  # any seed will do, but every rank and every resume must get the same
        return (
            resumed.checkpoint["settings"]["seed_everything"]
            if resumed
            else zlib.crc32(os.fsencode(folder.path.absolute()))
        )
    require_count(option("seed_everything"), seed, 0, 2**32 - 1)
    return seed


def _check_trainer(trainer: Trainer) -> None:
    require_count(option("trainer.accumulate_grad_batches"), trainer.accumulate_grad_batches)
    if trainer.check_val_every_n_epoch is not None:
        require_count(option("trainer.check_val_every_n_epoch"), trainer.check_val_every_n_epoch)
    if 0 in (trainer.max_epochs, trainer.max_steps, trainer.limit_train_batches):
        raise BoswError(
            f"{option('trainer.max_epochs')}, max_steps and limit_train_batches cannot be 0. Train at least one step."
        )


def _check_design(job: Job) -> None:
    """A design that does not exist in this dimension is refused before anything is written."""
    for loss in sliced_losses(job.task):
        if isinstance(loss.selector, Stateless):
            selection(loss.selector, lambda directions: torch.zeros(len(directions)), 1, job.dim, 0)


def plan_run(settings: Settings, trainer: Trainer, folder: RunFolder, resumes: bool) -> Plan:
    resumed = folder.resume_point() if resumes else None
    if resumed and "settings" not in resumed.checkpoint:
        raise BoswError(
            f"{resumed.path} is from a Trainer of your own. Start from it with {option('init_from')}, in a new folder."
        )
    seed = seed_everything(_seed(settings, folder, resumed), verbose=False)
    _check_trainer(trainer)
    job = settings.job(seed)
    job.adapt(trainer)
    _check_design(job)
    identity = identity_of(settings, job, seed)
    if resumed:
        require_same(folder, resumed.checkpoint["settings"], identity, settings)
    elif settings.values["init_from"]:
        load_weights(job.task, settings.values["init_from"])
    return Plan(settings, job, identity, resumed)
