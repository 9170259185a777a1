"""The one type of batch, from the reader to the task."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bosw_lightning.core.datasets.cloudset import CloudSet, read_stored
from bosw_lightning.core.datasets.store import Arrays
from bosw_lightning.core.errors import BoswError

Rows = Sequence[int] | np.ndarray


class CloudBatch(NamedTuple):
    """What a task is given. Whatever is absent is None.

    Attributes:
        points: ``(batch, n, dim)``.
        target: ``(batch, m, dim)``: the whole shapes, where ``points`` are parts of them.
        features: ``(batch, n, k)``: three columns for each of the features that were asked for, in that order.
        label: ``(batch,)``: the numbers of the classes.
        index: ``(batch,)``: each cloud's place in its set; or -1 where it only fills up a rank's last batch of scoring.

    Until they are resampled, clouds of different sizes are lists of tensors.
    """

    points: Tensor
    target: Tensor | None = None
    features: Tensor | None = None
    label: Tensor | None = None
    index: Tensor | None = None  # type: ignore[assignment]


def each_field(batch: CloudBatch, change: Callable[[Any], Any]) -> CloudBatch:
    return CloudBatch(*(None if field is None else change(field) for field in batch))  # type: ignore[arg-type]


def input_of(batch: CloudBatch) -> Tensor:
    """What an encoder is given: each point's coordinates, and then its features."""
    return batch.points if batch.features is None else torch.cat([batch.points, batch.features], 2)


def index_of(batch: CloudBatch) -> Tensor:
    """A batch that was not read from a set is numbered in order."""
    return torch.arange(len(batch.points)) if batch.index is None else batch.index


def target_of(batch: CloudBatch) -> Tensor:
    return batch.points if batch.target is None else batch.target


def joined(batches: Sequence[CloudBatch]) -> CloudBatch:
    def join(parts: Sequence[Any]) -> Any:
        if parts[0] is None or len(parts) == 1:
            return parts[0]
        if all(isinstance(part, Tensor) and part.shape[1:] == parts[0].shape[1:] for part in parts):
            return torch.cat(list(parts))
        return [cloud for part in parts for cloud in part]

    return CloudBatch(*map(join, zip(*batches)))


def rectangular_parts(batch: CloudBatch) -> list[CloudBatch]:
    """The batch itself, or each of its clouds alone if their sizes differ."""
    if not any(isinstance(field, list) for field in batch):
        return [batch]
    return [each_field(batch, partial(_alone, number)) for number in range(len(batch.points))]


def _alone(number: int, field: Any) -> Tensor:
    return field[number][None]


def _tensors(clouds: Arrays, columns: slice) -> Any:
    if isinstance(clouds, list) and len(set(map(len, clouds))) > 1:
        return [torch.tensor(cloud[:, columns].astype(np.float64)) for cloud in clouds]
    return torch.from_numpy(np.asarray(clouds)[..., columns].astype(np.float64))


def from_arrays(clouds: Arrays, dim: int) -> CloudBatch:
    """In float64. Columns past ``dim`` are features."""
    features = _tensors(clouds, slice(dim, None)) if clouds[0].shape[1] > dim else None
    return CloudBatch(_tensors(clouds, slice(dim)), features=features)


def read_batch(clouds: CloudSet, rows: Rows, classes: Sequence[str], views: Rows | None) -> CloudBatch:
    """With ``views``, the points are each shape's partial view of that number, and the shape is the target."""
    entries = [clouds.entries[max(row, 0)] for row in rows]
    batch = from_arrays(read_stored(entries), clouds.dim)
    if views is not None:
        for entry in (entry for entry in entries if not entry.views):
            raise BoswError(
                f"{clouds.source} has no partial view of {entry.name}. Name a set with views of every shape."
            )
        locations = [entry.views[number % len(entry.views)] for entry, number in zip(entries, views)]
        batch = from_arrays(read_stored(locations), clouds.dim)._replace(target=batch.points)
    label = torch.tensor([classes.index(entry.label) for entry in entries]) if classes else None
    return batch._replace(label=label, index=torch.tensor(rows))


def as_cloud_batch(batch: Any) -> CloudBatch:
    """From what a loader gives: clouds; clouds with their targets, their labels or both; or a dict of our fields."""
    if isinstance(batch, CloudBatch):
        return batch

    if isinstance(batch, Mapping) and "points" in batch:
        return CloudBatch(*(batch.get(name) for name in CloudBatch._fields))  # type: ignore[arg-type]
    points, *rest = batch if isinstance(batch, list | tuple) else [batch]
    targets = []
    labels = []
    for item in rest:
        if not isinstance(item, Tensor):
            continue
        if item.is_floating_point() and item.ndim == 3 and item.shape[2] == np.shape(points)[-1]:
            targets.append(item)
        if not item.is_floating_point() and item.numel() == len(points):
            labels.append(item.flatten().long())
    return CloudBatch(points, target=next(iter(targets), None), label=next(iter(labels), None))
