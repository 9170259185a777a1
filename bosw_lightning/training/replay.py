"""Derives every random number from the place in the run, so that any network and any loader resume exactly."""

import itertools
import random
from collections.abc import Iterator, Sized
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer

from bosw_lightning.datamodules.loader import BatchLoader
from bosw_lightning.lightning_internals import batches_done

_STEP = ()
_LOADING = (1,)
_SCORING = (2,)
_EPOCH = (3,)


class Replay(Callback):
    def __init__(self, seed: int, trainer: Trainer) -> None:
        self.seed = seed
        self.trainer = trainer
        trainer.strategy.process_dataloader = self._replayed  # type: ignore[method-assign, assignment]

    def reseed(self, number: int, purpose: tuple[int, ...]) -> None:
        """``torch.manual_seed`` would go through every kind of device, and take longer than a step on a GPU."""
        trainer = self.trainer
        device = self.trainer.strategy.root_device
        key = self.seed, trainer.current_epoch, number, trainer.global_rank, *purpose
        seed = int(np.random.SeedSequence(key).generate_state(1)[0])
        for seed_with in (torch.default_generator.manual_seed, np.random.seed, random.seed):
            seed_with(seed)
        if device.type == "cuda":
            torch.cuda.default_generators[device.index].manual_seed(seed)
        elif device.type == "mps":
            torch.mps.manual_seed(seed)

    def _replayed(self, loader: Any) -> Any:
        """Our own loaders go on from where the trainer stands, and a flow's batches are only ticks."""
        if not self.trainer.training or isinstance(loader, BatchLoader | range):
            return loader
        is_stream = isinstance(getattr(loader, "dataset", None), torch.utils.data.IterableDataset)
        kind = _SizedReplayed if isinstance(loader, Sized) and not is_stream else _Replayed
        return kind(loader, self)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.reseed(0, _EPOCH)

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, batch: Any, batch_idx: int) -> None:
        if not isinstance(trainer.train_dataloader, range):
            self.reseed(batch_idx, _STEP)

    def on_validation_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.reseed(batches_done(trainer), _SCORING)


class _Replayed:
    """After a resume, it reads through the batches of this epoch that are done."""

    def __init__(self, loader: Any, replay: Replay) -> None:
        self.loader = loader
        self.replay = replay

    def __getattr__(self, name: str) -> Any:
        return getattr(self.loader, name)

    def __iter__(self) -> Iterator[Any]:
        done = batches_done(self.replay.trainer)
        self.replay.reseed(0, (*_LOADING, 1))
        batches = iter(self.loader)
        for number in itertools.count():
            self.replay.reseed(number, _LOADING)
            if (batch := next(batches, self)) is self:
                return
            if number >= done:
                yield batch


class _SizedReplayed(_Replayed):
    def __len__(self) -> int:
        return len(self.loader)
