"""The autoencoder's DataModules."""

import dataclasses
import os
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader

from .._support.arguments import documenting, require_known
from .._support.errors import log, option, require_count
from .._support.machine import usable_cores
from ..data.batches import BatchMaker
from ..data.cloudset import CloudSet
from ..data.options import DataOptions, Sets, default_location, open_sets, warn_of_overlap
from .loader import EvaluationBatches, TrainingBatches, loader_of, most_points, room_on
from .sampler import OrderedBatches, ShuffledBatches


@documenting(DataOptions)
class PointCloudDataModule(LightningDataModule):
    """A training set and an evaluation set, in any supported layout.

    The training loader gives tensors ``(batch, n_points, dim)``, centred and in the unit ball. The other three go
    through the evaluation set, and give named tuples that start with ``clouds`` and ``target``; so does the training
    loader, for completion.

    Args:
        seed: The order of the clouds and their augmentation follow from this and the epoch.
        demo: Use generated shapes, and no files.
    """

    default_root: str = "points"
    default_eval_root: str | None = None

    def __init__(
        self, root: str | os.PathLike | None = None, *, seed: int = 0, demo: bool = False, **options: Any
    ) -> None:
        super().__init__()
        require_count("seed", seed, 0)
        plain = {k: os.fspath(v) if isinstance(v, os.PathLike) else v for k, v in {"root": root, **options}.items()}
        self.options, self.seed, self.demo = DataOptions(**require_known(DataOptions, plain)), seed, demo
        self._sets: Sets | None = None
        self._remember_arguments()

    def _remember_arguments(self) -> None:
        """Not for the loggers: Lightning refuses to merge a name that the module has too, such as ``seed``."""
        self.save_hyperparameters(
            dataclasses.asdict(self.options) | {"seed": self.seed, "demo": self.demo}, logger=False
        )

    @classmethod
    def has_input(cls, options: DataOptions) -> bool:
        defaults = [default_location(name) for name in (cls.default_root, cls.default_eval_root) if name]
        return options.root is not None or options.eval_root is not None or any(path.exists() for path in defaults)

    def _located(self) -> DataOptions:
        if self.demo:
            return dataclasses.replace(self.options, root=None, eval_root=None)
        return self.options.located(self.default_root, self.default_eval_root)

    def prepare_data(self) -> None:
        """Fill the cache."""
        if self._sets is None:
            open_sets(self._located())

    def setup(self, stage: str | None = None) -> None:
        if self._sets is None:
            self.options = self._located()
            self._sets = open_sets(self.options)
            warn_of_overlap(self._sets)

    @property
    def sets(self) -> Sets:
        self.setup()
        assert self._sets is not None
        return self._sets

    def _placement(self, clouds: CloudSet, points: int) -> tuple[torch.device, bool, int]:
        """The device, whether the set is kept there, and the number of workers."""
        trainer, workers = self.trainer, self.options.num_workers
        device, ranks = (trainer.strategy.root_device, trainer.num_devices) if trainer else (torch.device("cpu"), 1)
        if (
            not workers
            and not self.options.partial_views
            and 4 * len(clouds) * points * clouds.dim <= room_on(device, ranks)
        ):
            return device, True, 0
        if workers is None:
            workers = max(0, min(4, usable_cores() // ranks - 1)) if device.type == "cuda" else 0
        return device, False, workers

    def train_dataloader(self) -> DataLoader:
        clouds, size = self.sets.train, self.options.batch_size
        if len(clouds) < size:
            log.warning(
                f"The training set has {len(clouds)} clouds, fewer than {option('data.batch_size')}, "
                "so an epoch is one batch."
            )
        device, kept, workers = self._placement(clouds, most_points(clouds))
        batches = TrainingBatches(BatchMaker(clouds, self.sets.preprocessing, self.options, self.seed), device, kept)
        return loader_of(batches, ShuffledBatches(len(clouds), size, self.seed, self.trainer), workers)

    def val_dataloader(self) -> DataLoader:
        sets = self.sets
        device, kept, workers = self._placement(sets.evaluation, 2 * self.options.n_points)
        batches = EvaluationBatches(sets.evaluation, sets.preprocessing, sets.eval_up_axis, device, kept)
        return loader_of(batches, OrderedBatches(len(batches), self.options.batch_size), workers)

    def test_dataloader(self) -> DataLoader:
        return self.val_dataloader()

    def predict_dataloader(self) -> DataLoader:
        return self.val_dataloader()


class ShapeNetDataModule(PointCloudDataModule):
    """The paper's protocol: train on ShapeNet, score on ModelNet40.

    Both are looked for under ``$BOSW_DATA`` or ``data/``.
    """

    default_root, default_eval_root = "shapenet", "modelnet40"


class ModelNet40DataModule(PointCloudDataModule):
    """ModelNet40's own training and test splits, by default from ``modelnet40`` under ``$BOSW_DATA`` or ``data/``."""

    default_root = "modelnet40"
