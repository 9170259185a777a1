"""The datasets behind the loaders, whose items are whole batches."""

import itertools
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset

from bosw_lightning.core.errors import BoswError
from bosw_lightning.nn.directions.ahead import send

from .batch import CloudBatch, each_field, joined, read_batch
from .preprocessing import applied
from .sets import Scored, Sets
from .transforms import Randomness, Request, Transform, integers

_AHEAD_STEPS = 64
_AHEAD_POINTS = 1 << 23  # the most that are made at once on a GPU


def _sent(values: Any, device: torch.device) -> Any:
    if isinstance(values, list):
        return list(_sent(torch.cat(values), device).split(list(map(len, values))))
    return send(values, values.new_empty(0, device=device))


@dataclass(eq=False)
class TrainingBatches(Dataset):
    """Workers only read and normalise. The rest is done on the device, by the process that owns it."""

    sets: Sets
    augmentations: Sequence[Transform]
    user_transforms: Sequence[Transform]
    seed: int
    device: torch.device

    notes: dict[str, Any]  # for checkpoints
    kept: CloudBatch | None = None

    def __post_init__(self) -> None:
        self.once, self.each_step = self.sets.preprocessing.in_training(self.augmentations)

    def __len__(self) -> int:
        return len(self.sets.train)

    def _read(self, rows: np.ndarray, views: np.ndarray | None = None) -> CloudBatch:
        return applied(self.once, read_batch(self.sets.train, rows, self.sets.preprocessing.classes, views))[0]

    def keep_on_device(self) -> None:
        everything = joined([self._read(rows) for rows in self.sets.train.chunks()])
        self.kept = each_field(everything, lambda values: _sent(values, self.device))

    def __getitem__(self, request: Request) -> tuple[Request, CloudBatch | None]:
        if self.kept:
            return request, None
        rng = np.random.default_rng((self.seed, request.epoch, request.number, 1))
        views = request.share_of(rng.integers(1 << 30, size=len(request.indices)))
        return request, self._read(request.share_of(request.indices), views if self.sets.preprocessing.views else None)

    def _taken(self, requests: Sequence[Request]) -> CloudBatch:
        assert self.kept is not None
        rows = np.concatenate([request.share_of(request.indices) for request in requests])
        indices = integers(rows, self.kept.points[0])

        def take(values: Any) -> Any:
            return [values[row] for row in rows] if isinstance(values, list) else values.index_select(0, indices)

        return each_field(self.kept, take)

    def finish(self, items: Iterator[tuple[Request, CloudBatch | None]]) -> Iterator[CloudBatch]:
        """On a GPU, the batches of many steps are made together, so that a step needs no copy or launch for them."""
        for request, read in items:
            requests = [request]
            if read is None and self.device.type != "cpu":
                points = len(request.indices) // request.ranks * self.sets.train.entries[0].store.mean_points
                ahead = min(_AHEAD_STEPS - 1, int(_AHEAD_POINTS / points))
                requests += [more for more, _ in itertools.islice(items, ahead)]
            batch = (
                self._taken(requests) if read is None else each_field(read, lambda values: _sent(values, self.device))
            )
            generator = Randomness(self.seed, requests, self.device)
            for transform in self.each_step:
                batch = transform(batch, generator)
            size = len(batch.points) // len(requests)
            for number, each in enumerate(requests):
                take = operator.itemgetter(slice(number * size, number * size + size))
                yield self._delivered(batch if len(requests) == 1 else each_field(batch, take), each)

    def _delivered(self, batch: CloudBatch, request: Request) -> CloudBatch:
        generator = Randomness(self.seed + (1 << 32), [request], self.device) if self.user_transforms else None
        for transform in self.user_transforms:
            if not isinstance(batch := transform(batch, generator), CloudBatch):
                raise BoswError(
                    f"the transform {getattr(transform, '__name__', transform)} returned a {type(batch).__name__}. "
                    "Return the batch, as batch._replace(points=...)."
                )
        return batch


@dataclass(eq=False)
class ScoringBatches(Dataset):
    """A batch is always the same, so with ``is_kept`` it is made once."""

    sets: Sets
    scored: Scored

    is_kept: bool
    made: dict[tuple[int, ...], CloudBatch] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.scored.clouds)

    def __getitems__(self, rows: list[int]) -> CloudBatch:
        if tuple(rows) in self.made:
            return self.made[tuple(rows)]
        with torch.inference_mode(False):
            batch, _ = self.sets.preprocessing.examples(self.scored.clouds, rows, self.scored.up_axis)
        return self.made.setdefault(tuple(rows), batch) if self.is_kept else batch

    def finish(self, items: Iterator[CloudBatch]) -> Iterator[CloudBatch]:
        return items
