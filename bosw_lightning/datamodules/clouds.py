"""The autoencoder's DataModules. Data order, resampling and augmentation follow from the seed and the epoch."""

import dataclasses
import signal
from collections.abc import Iterator
from typing import Any

import numpy as np
from lightning.pytorch import LightningDataModule, Trainer
from torch.utils.data import DataLoader, Dataset

from .._support.errors import BoswError, log
from ..data.cloudset import CloudSet
from ..data.options import DataOptions, default_location, open_sets
from ..data.prepare import usable_cores
from ..data.preprocessing import Preprocessing


@dataclasses.dataclass
class _Training(Dataset):
    clouds: CloudSet
    how: Preprocessing
    options: DataOptions
    seed: int

    def __getitem__(self, place: tuple[int, int, int]) -> np.ndarray:
        epoch, position, index = place
        rng, options = np.random.default_rng((self.seed, epoch, position)), self.options
        cloud = self.how.apply(self.clouds[index], self.how.up_axis, rng)[0]
        if options.rotate and self.how.dim > 1:
            angle, plane = rng.uniform(0, 2 * np.pi), [0, min(2, self.how.dim - 1)]
            cloud[:, plane] = cloud[:, plane] @ [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
        if options.stretch:  # the decoder cannot leave the unit cube
            cloud *= rng.uniform(1 - options.stretch, 1 + options.stretch, self.how.dim)
            cloud /= max(1, np.abs(cloud).max())
        if options.jitter:
            cloud += rng.normal(0, options.jitter, cloud.shape)
        return cloud


@dataclasses.dataclass
class _Evaluation(Dataset):
    """Clouds with their index. Those past the end only fill a rank's last batch, and their index is -1."""

    clouds: CloudSet
    how: Preprocessing
    up_axis: str

    def __getitem__(self, index: int) -> tuple[np.ndarray, int]:
        cloud = self.how.apply(self.clouds[index % len(self.clouds)], self.up_axis)[0]
        return cloud, index if index < len(self.clouds) else -1


@dataclasses.dataclass
class _Batches:
    """This rank's share of each global batch, from wherever the trainer stands. So a resume needs no state of ours."""

    trainer: Trainer
    clouds: int
    size: int
    seed: int

    def __len__(self) -> int:
        return max(1, self.clouds // self.size)

    def __iter__(self) -> Iterator[list[tuple[int, int, int]]]:
        trainer = self.trainer
        epoch, done = trainer.current_epoch, trainer.fit_loop.epoch_loop.batch_progress.current.completed
        order = np.random.default_rng((self.seed, epoch)).permutation(self.clouds)
        own = range(trainer.global_rank, self.size, trainer.world_size)
        starts = range(done * self.size, len(self) * self.size, self.size)
        return ([(epoch, at + i, int(order[(at + i) % self.clouds])) for i in own] for at in starts)


def _leave_signals_to_parent(_: int) -> None:
    """A signal to the whole job must not end a worker while its rank finishes the step."""
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGUSR1})
        signal.signal(signal.SIGTERM, signal.SIG_IGN)


class PointCloudDataModule(LightningDataModule):
    """A training set and an evaluation set in any supported layout; with ``demo``, generated shapes."""

    default_root: str = "points"
    default_eval_root: str | None = None

    def __init__(self, options: DataOptions, seed: int = 0, demo: bool = False) -> None:
        super().__init__()
        if demo:
            self.options = dataclasses.replace(options, root=None, eval_root=None)
        else:
            self.options = options.located(self.default_root, self.default_eval_root)
        self.seed = seed
        self.train_set, self.eval_set, self.preprocessing, self.eval_up_axis = open_sets(self.options)
        self.dim = self.preprocessing.dim
        self.evaluation = _Evaluation(self.eval_set, self.preprocessing, self.eval_up_axis)

    @classmethod
    def has_input(cls, options: DataOptions) -> bool:
        defaults = [default_location(name) for name in (cls.default_root, cls.default_eval_root) if name]
        return options.root is not None or options.eval_root is not None or any(path.exists() for path in defaults)

    def describe(self) -> str:
        return (
            f"Training on {len(self.train_set):,} clouds of {self.train_set.source} ({self.train_set.layout}, "
            f"{self.preprocessing.up_axis.upper()} up); scoring on {len(self.eval_set):,} of {self.eval_set.source} "
            f"({self.eval_up_axis.upper()} up)."
        )

    def identity(self) -> dict[str, Any]:
        """What changes the trained weights."""
        kept = ("batch_size", "n_points", "columns", "align", "shared_scale", "rotate", "stretch", "jitter")
        facts = {"up_axis": self.preprocessing.up_axis, "fingerprint": self.train_set.fingerprint()}
        return {name: getattr(self.options, name) for name in kept} | facts

    def batch_size(self, ranks: int) -> int:
        """The global batch. A set that is smaller makes one batch, filled up to at least two clouds for each rank."""
        size = self.options.batch_size
        if size % ranks or size < 2 * ranks:
            raise BoswError(
                f"--data.batch_size is the global batch, and {size} does not split evenly into at least two clouds "
                f"for each of {ranks} ranks. Use {max(2, round(size / ranks)) * ranks}."
            )
        return min(size, ranks * max(2, -(-len(self.train_set) // ranks)))

    def _loader(self, dataset: Dataset, batches: Any) -> DataLoader:
        assert self.trainer is not None
        device, workers = self.trainer.strategy.root_device.type, self.options.num_workers
        if workers is None:
            workers = min(4, usable_cores() // self.trainer.num_devices - 1) if device == "cuda" else 0
        return DataLoader(
            dataset,
            batch_sampler=batches,
            num_workers=max(workers, 0),
            pin_memory=device == "cuda",
            persistent_workers=workers > 0,
            worker_init_fn=_leave_signals_to_parent,
        )

    def train_dataloader(self) -> DataLoader:
        assert self.trainer is not None
        size, count = self.batch_size(self.trainer.world_size), len(self.train_set)
        if count < self.options.batch_size:
            log.warning(f"The training set has {count} clouds, fewer than --data.batch_size, so an epoch is one batch.")
        dataset = _Training(self.train_set, self.preprocessing, self.options, self.seed)
        return self._loader(dataset, _Batches(self.trainer, count, size, self.seed))

    def val_dataloader(self) -> DataLoader:
        assert self.trainer is not None
        rank, ranks = self.trainer.global_rank, self.trainer.world_size
        own, size = range(rank, -(-len(self.eval_set) // ranks) * ranks, ranks), self.options.batch_size // ranks
        return self._loader(self.evaluation, [list(own[at : at + size]) for at in range(0, len(own), size)])


class ShapeNetDataModule(PointCloudDataModule):
    """The paper's protocol: train on ShapeNet, score on ModelNet40."""

    default_root, default_eval_root = "shapenet", "modelnet40"


class ModelNet40DataModule(PointCloudDataModule):
    """ModelNet40's own training and test splits."""

    default_root = "modelnet40"
