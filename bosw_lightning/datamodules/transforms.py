"""The transforms that every cloud goes through. Each maps a batch and a source of randomness to a batch.

Without a source of randomness, as in scoring and in use, a transform always makes the same choice.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from bosw_lightning.core.frames import TO_Y_UP
from bosw_lightning.nn.directions.ahead import send
from bosw_lightning.nn.ops.neighbours import gather
from bosw_lightning.nn.ops.precision import smallest, squared_lengths

from .batch import CloudBatch

_STRIDES = np.array([1_000_003, 1_299_709, 2_750_159, 4_256_233, 5_800_079, 7_368_787, 8_960_453, 10_570_841])  # primes
_MEAN_STEPS = 2.0**32


class Request(NamedTuple):
    """One rank's share of a global batch: its clouds ``rank, rank + ranks, ...``."""

    epoch: int
    number: int
    indices: np.ndarray  # of the global batch
    rank: int = 0
    ranks: int = 1

    def share_of(self, values: np.ndarray) -> np.ndarray:
        return values[self.rank :: self.ranks]


class Randomness(torch.Generator):
    """For the clouds of some requests. All follows from the seed, the epoch and the batch's number.

    It is a ``torch.Generator`` on the batch's device. ``uniform`` and ``normal`` give numbers for each cloud that
    follow its place in the global batch, whatever the number of ranks.
    """

    def __new__(cls, seed: int, requests: Sequence[Request], device: torch.device) -> Self:
        return super().__new__(cls, "cpu" if device.type == "meta" else device)  # type: ignore[call-arg]

    def __init__(self, seed: int, requests: Sequence[Request], device: torch.device) -> None:
        self._streams = [(each, np.random.default_rng((seed, each.epoch, each.number, 0))) for each in requests]
        key = seed, requests[0].epoch, requests[0].number, 2, requests[0].rank
        self.manual_seed(int(np.random.SeedSequence(key).generate_state(1)[0]))

    def uniform(self, *shape: int) -> np.ndarray:
        return np.concatenate([each.share_of(rng.random((len(each.indices), *shape))) for each, rng in self._streams])

    def normal(self, *shape: int) -> np.ndarray:
        return np.concatenate(
            [each.share_of(rng.standard_normal((len(each.indices), *shape))) for each, rng in self._streams]
        )


Transform = Callable[[CloudBatch, Any], CloudBatch]


def integers(values: np.ndarray, like: Tensor) -> Tensor:
    return send(torch.from_numpy(np.ascontiguousarray(values)), like.new_empty(0, dtype=torch.int64))


def picked(batch: CloudBatch, indices: Tensor) -> CloudBatch:
    """The points at ``places`` (1 or batch, k), with their features."""
    indices = indices.expand(batch.points.shape[0], -1)
    features = None if batch.features is None else gather(batch.features, indices)
    return batch._replace(points=gather(batch.points, indices), features=features)


def with_normals(batch: CloudBatch, normals: int | None, change: Callable[[Tensor], Tensor]) -> CloudBatch:
    """``normals`` is where they start among the features."""
    if normals is None or batch.features is None:
        return batch
    before, vectors, after = batch.features.tensor_split([normals, normals + 3], dim=2)
    turned = torch.nn.functional.normalize(change(vectors), dim=2)
    return batch._replace(features=torch.cat([before, turned, after], 2))


def _by_radius(points: Tensor, count: int) -> Tensor:
    """The places of points at even steps of their distance from the centre, whatever their order and pose."""
    offsets = points.double() - points[:, :1].double()
    size = points.shape[1]
    extent = offsets.abs().amax((1, 2), keepdim=True)
    offsets = offsets / extent.where(extent > 0, 1) * _MEAN_STEPS
    centre = offsets.round().sum(1, keepdim=True) / size  # whole numbers have one sum in any order
    order = smallest(-squared_lengths(offsets - centre), size)
    steps = torch.arange(count, device=points.device)
    return order[:, steps * size // count].where(steps.new_full((), size) != count, steps)


@dataclass
class Thin:
    """Keeps at most ``most`` points, and the same ones as a dataset's cache does."""

    most: int

    def __call__(self, batch: CloudBatch, generator: None) -> CloudBatch:
        size = batch.points.shape[1]
        if isinstance(size, int) and size <= self.most:  # in an export, the size is a symbol
            return batch
        return picked(batch, _by_radius(batch.points, torch.sym_min(size, self.most)))


class Frames(NamedTuple):
    """``normalised = (points - centre) @ rotation / scale``, with shapes (B, 1, d), (B, d, d) and (B, 1, 1)."""

    centre: Tensor
    rotation: Tensor
    scale: Tensor

    def normalise(self, points: Tensor) -> Tensor:
        return ((points.to(self.centre.dtype) - self.centre) @ (self.rotation / self.scale)).float()

    def restore(self, normalised: Tensor) -> Tensor:
        return normalised.to(self.centre) * self.scale @ self.rotation.mT + self.centre


def _eigenvectors(symmetric: Tensor) -> Tensor:
    return torch.linalg.eigh(symmetric).eigenvectors.flip(-1)


@dataclass
class Normalise:
    """Centres each cloud, turns it so that Y is up or onto its principal axes, and scales it to a radius of 1 / margin.

    The target gets the same frame. With a ``scale``, that stands for every cloud's radius.
    """

    up_axis: str = "y"
    align: bool = False
    scale: float | None = None
    margin: float = 1.0
    normals: int | None = None
    eigenvectors: Callable[[Tensor], Tensor] = _eigenvectors

    def _principal_axes(self, centred: Tensor) -> Tensor:
        """Longest first. Each points to its heavier tail, except the least skewed, which keeps the handedness."""
        axes = self.eigenvectors(centred.mT @ centred)
        along = centred @ axes
        skews = (along * along * along).sum(1, keepdim=True)
        axes = axes.where(skews >= 0, -axes)
        is_least = torch.arange(axes.shape[2], device=axes.device) == skews.abs().argmin(2, keepdim=True)
        return axes.where(~(is_least & (torch.linalg.det(axes.float())[:, None, None] < 0)), -axes)

    def frames(self, points: Tensor) -> Frames:
        dim = points.shape[2]
        points = points if points.is_mps else points.double()
        centre = points[:, :1] + (points - points[:, :1]).mean(1, keepdim=True)
        centred = points - centre
        size = centred.abs().amax((1, 2), keepdim=True)  # squares are taken in this unit, so they cannot overflow
        size = size.where(size > 0, 1)
        centred = centred / size
        radius = size * centred.square().sum(2, keepdim=True).amax(1, keepdim=True).clamp(min=1).sqrt()
        if self.align:
            rotation = self._principal_axes(centred)
        elif dim == 3 and self.up_axis != "y":
            rotation = points.new_tensor([TO_Y_UP[self.up_axis].tolist()])
        else:
            rotation = torch.eye(dim, dtype=points.dtype, device=points.device)[None]
        scale = torch.full_like(radius, self.scale) if self.scale else radius
        return Frames(centre, rotation.expand(points.shape[0], -1, -1), self.margin * scale)

    def into(self, batch: CloudBatch, frames: Frames) -> CloudBatch:
        batch = with_normals(batch, self.normals, lambda normals: normals.to(frames.rotation.dtype) @ frames.rotation)
        return batch._replace(
            points=frames.normalise(batch.points),
            target=None if batch.target is None else frames.normalise(batch.target),
            features=None if batch.features is None else batch.features.float(),
        )

    def __call__(self, batch: CloudBatch, generator: object) -> CloudBatch:
        return self.into(batch, self.frames(batch.points))


class Untouched(Normalise):
    """For a model that was trained on tensors as they came."""

    def frames(self, points: Tensor) -> Frames:
        centre, rotation, scale = Normalise().frames(points)
        return Frames(torch.zeros_like(centre), rotation, torch.ones_like(scale))


@functools.lru_cache(64)
def _shuffled_places(size: int) -> Tensor:
    return torch.from_numpy(np.random.default_rng(0).random(size, np.float32).argsort(kind="stable"))[None]


@dataclass
class Resample:
    """Gives each cloud ``points`` points and each target ``targets``, and uses every point once before any twice.

    Training takes a walk with a prime stride from a random start, through clouds that ``shuffle`` has mixed. Otherwise
    the points are chosen ``by_radius``, or by a seeded order.
    """

    points: int
    targets: int
    by_radius: bool = True

    def shuffle(self, batch: CloudBatch, generator: None) -> CloudBatch:
        if batch.target is not None and batch.target.shape[1] != self.targets:
            batch = batch._replace(target=batch.target[:, _shuffled_places(batch.target.shape[1])[0]])
        return batch if batch.points.shape[1] == self.points else picked(batch, _shuffled_places(batch.points.shape[1]))

    def _chosen(self, clouds: list[Any], count: int, generator: Randomness | None) -> list[Any]:
        """Of the points, and of what goes with them."""
        if generator is not None:
            return _walked(clouds, count, generator.uniform(2))
        size = clouds[0].shape[1]
        if isinstance(size, int) and size == count:
            return clouds
        if self.by_radius:
            indices = _by_radius(clouds[0], count)
        else:
            indices = torch.from_numpy(np.resize(np.random.default_rng(0).permutation(size), count))[None]
        return [None if part is None else gather(part, indices.expand(part.shape[0], -1)) for part in clouds]

    def __call__(self, batch: CloudBatch, generator: Randomness | None) -> CloudBatch:
        (target,) = [None] if batch.target is None else self._chosen([batch.target], self.targets, generator)
        points, features = self._chosen([batch.points, batch.features], self.points, generator)
        return batch._replace(points=points, target=target, features=features)


def _walked(clouds: list[Any], count: int, draws: np.ndarray) -> list[Any]:
    is_ragged = isinstance(clouds[0], list)
    sizes = np.array(list(map(len, clouds[0]))) if is_ragged else np.full(len(clouds[0]), clouds[0].shape[1])
    if not is_ragged and sizes[0] == count:
        return clouds
    starts = (draws[:, 0] * sizes).astype(np.int64)
    strides = _STRIDES[(draws[:, 1] * len(_STRIDES)).astype(int)]
    walks = np.stack([starts, strides % sizes, sizes, np.cumsum(sizes) - sizes])
    walks[:2, sizes == count] = [[0], [1]]
    flatten: Callable[[Any], Tensor] = torch.cat if is_ragged else lambda part: part.flatten(0, 1)
    flat: list[Any] = [None if part is None else flatten(part) for part in clouds]
    start, stride, size, first = integers(walks, flat[0])[..., None]
    indices = torch.addcmul(start, stride, torch.arange(count, device=start.device)).remainder_(size).add_(first)
    return [
        None if part is None else part.index_select(0, indices.flatten()).view(len(sizes), count, -1) for part in flat
    ]
