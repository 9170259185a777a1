"""Makes training batches: it normalises, resamples, augments and crops whole batches, on the device.

All randomness follows from the seed, the epoch, the batch's number and a cloud's place in the global batch.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..directions.ahead import send
from ..ops.neighbours import gather
from ..ops.precision import exact_matmul
from .cloudset import CloudSet, Padded, read_places
from .options import DataOptions
from .preprocessing import Preprocessing

_NOISE_VALUES = 1 << 20
_STRIDES = np.array([1_000_003, 1_299_709, 2_750_159, 4_256_233, 5_800_079, 7_368_787, 8_960_453, 10_570_841])  # primes


class Batch(NamedTuple):
    """``target`` is ``clouds``, unless the model learns to complete them.

    ``indices`` holds each cloud's place among the ``total`` of its set, or -1 where it only fills a rank's batch.
    """

    clouds: Tensor
    target: Tensor
    indices: Tensor
    total: int


class Request(NamedTuple):
    """One rank's share of a global batch: its clouds ``rank, rank + ranks, ...``."""

    epoch: int
    number: int
    indices: np.ndarray  # of the global batch
    rank: int = 0
    ranks: int = 1

    def own(self, values: np.ndarray) -> np.ndarray:
        return values[self.rank :: self.ranks]


class Normalised(NamedTuple):
    """Padded clouds on the device. Those that will be resampled are shuffled, so that any stride is a fair sample."""

    points: Tensor
    counts: np.ndarray


class Raw(NamedTuple):
    whole: Padded
    views: Padded | None


def _integers(values: np.ndarray, device: torch.device) -> Tensor:
    return send(torch.from_numpy(np.ascontiguousarray(values)), torch.empty(0, dtype=torch.int64, device=device))


@functools.lru_cache(8)
def _shuffle_keys(points: int, device: torch.device) -> Tensor:
    return torch.from_numpy(np.random.default_rng(0).random(points, np.float32)).to(device)


@functools.lru_cache(4)
def _noise_table(seed: int, size: int, device: torch.device) -> Tensor:
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(_NOISE_VALUES + size, np.float32)).to(device)


def _noise(seed: int, draws: np.ndarray, like: Tensor) -> Tensor:
    """For each cloud, a window into a table of normal values. Copying one is far faster than drawing its values."""
    size, starts = like[0].numel(), _integers((draws * _NOISE_VALUES).astype(np.int64), like.device)
    table = _noise_table(seed, size, like.device)
    if like.is_cpu:
        return table.unfold(0, size, 1).index_select(0, starts).view_as(like)
    return table[starts[:, None] + torch.arange(size, device=like.device)].view_as(like)


@dataclasses.dataclass
class BatchMaker:
    clouds: CloudSet
    how: Preprocessing
    options: DataOptions
    seed: int

    def read(self, request: Request) -> Raw:
        """The part of the work that needs the disk, and that a loader worker can do."""
        entries = [self.clouds.entries[index] for index in request.own(request.indices)]
        if not self.how.views:
            return Raw(read_places(entries), None)
        picks = request.own(self._generator(request, 1).integers(1 << 30, size=len(request.indices)))
        return Raw(read_places(entries), read_places([e.views[k % len(e.views)] for e, k in zip(entries, picks)]))

    def _generator(self, request: Request, stream: int) -> np.random.Generator:
        return np.random.default_rng((self.seed, request.epoch, request.number, stream))

    def normalised(self, raw: Raw, device: torch.device) -> list[Normalised]:
        """The whole clouds and any views, both in the frames of the whole clouds."""
        place = torch.device("cpu") if device.type == "mps" else device  # it has no float64
        parts, frames = [], None
        for padded, wanted in zip(raw, (self.how.n_points, self.how.input_points)):
            if padded is None:
                continue
            values = padded.points if padded.points.dtype == np.float32 else padded.points.astype(np.float64)
            points = torch.from_numpy(values)
            points = send(points, points.new_empty(0, device=place)).double()
            counts = None if (padded.counts == points.shape[1]).all() else _integers(padded.counts, place)
            frames = frames or self.how.of_whole_clouds().frames(points, self.how.up_axis, counts)
            parts.append(
                Normalised(self._shuffled(frames.normalise(points).to(device), padded.counts, wanted), padded.counts)
            )
        return parts

    def _shuffled(self, points: Tensor, counts: np.ndarray, wanted: int) -> Tensor:
        if (counts == wanted).all():
            return points
        places, sizes = torch.arange(points.shape[1], device=points.device), _integers(counts, points.device)[:, None]
        keys = _shuffle_keys(len(places), points.device)
        if (counts == len(places)).all():
            return points[:, keys.argsort(stable=True)]
        return gather(points, keys.where((places < sizes) & (sizes != wanted), 2).argsort(dim=1, stable=True))

    def finish(self, parts: list[Normalised], rows: np.ndarray, request: Request) -> Tensor | Batch:
        """The batch that is made of these ``rows`` of ``parts``."""
        options, how, rng, size = self.options, self.how, self._generator(request, 0), len(request.indices)

        def draw(*shape: int) -> np.ndarray:
            return request.own(rng.random((size, *shape)))

        clouds = [_resampled(part, rows, n, draw(2)) for part, n in zip(parts, (how.n_points, how.input_points))]
        if options.stretch or (options.rotate and how.dim > 1):
            matrices = self._matrices(draw(), draw(how.dim))
            clouds = [_transformed(cloud, matrices) for cloud in clouds]
        if options.stretch:  # the paper's decoder cannot leave the unit cube
            values = clouds[0].flatten(1)
            reach = torch.maximum(values.amax(1), -values.amin(1)).clamp_(min=1)[:, None, None]
            clouds = [cloud.div_(reach) for cloud in clouds]
        if options.jitter:
            clouds[-1].add_(_noise(self.seed, draw(), clouds[-1]), alpha=options.jitter)
        if not (how.crop or how.views):
            return clouds[0]
        partial = (
            clouds[1]
            if how.views
            else self._cropped(clouds[0], request.own(rng.standard_normal((size, how.dim))), draw())
        )
        wide = partial if partial.is_mps else partial.double()
        frames = dataclasses.replace(how, scale=how.scale and 1.0).frames(wide, "y")
        indices = _integers(request.own(request.indices), partial.device)
        return Batch(frames.normalise(partial), frames.normalise(clouds[0]), indices, len(self.clouds))

    def _matrices(self, turns: np.ndarray, stretches: np.ndarray) -> np.ndarray:
        dim = self.how.dim
        matrices = np.tile(np.eye(dim), (len(turns), 1, 1))
        if self.options.rotate and dim > 1:
            cos, sin, other = np.cos(2 * math.pi * turns), np.sin(2 * math.pi * turns), min(2, dim - 1)
            matrices[:, 0, 0], matrices[:, 0, other], matrices[:, other, 0], matrices[:, other, other] = (
                cos,
                -sin,
                sin,
                cos,
            )
        return matrices * (1 + self.options.stretch * (2 * stretches - 1))[:, None]

    def _cropped(self, clouds: Tensor, sides: np.ndarray, shares: np.ndarray) -> Tensor:
        """Each cloud loses up to ``crop`` of its points on one side, and is thinned to the size of the input."""
        n, inputs = clouds.shape[1], self.how.input_points
        order = (clouds * send(torch.from_numpy(sides), clouds)[:, None]).sum(2).argsort(dim=1, stable=True)
        # The root makes large crops more frequent.
        kept = _integers(n - (np.sqrt(shares) * (n - inputs + 1)).astype(np.int64), clouds.device)
        return gather(clouds, order.gather(1, torch.arange(inputs, device=clouds.device) * kept[:, None] // inputs))


def _transformed(clouds: Tensor, matrices: np.ndarray) -> Tensor:
    """``clouds @ matrices``. BLAS is slow on rows of three, so eight points at a time meet a block-diagonal matrix."""
    count, points, dim = clouds.shape
    group = math.gcd(points, 8) if dim <= 4 and clouds.is_cpu else 1
    blocks = np.zeros((count, group, dim, group, dim), np.float32)
    blocks[:, range(group), :, range(group)] = matrices
    wide = send(torch.from_numpy(blocks.reshape(count, group * dim, -1)), clouds)
    return exact_matmul(clouds.view(count, -1, group * dim), wide).view_as(clouds)


def _resampled(part: Normalised, rows: np.ndarray, wanted: int, draws: np.ndarray) -> Tensor:
    """A walk from a random start with a prime stride visits every point once before it repeats any."""
    points, counts = part.points, part.counts[rows]
    if (counts == wanted).all():
        return points[:, :wanted].index_select(0, _integers(rows, points.device))
    starts, strides = (draws[:, 0] * counts).astype(np.int64), _STRIDES[(draws[:, 1] * len(_STRIDES)).astype(int)]
    walks = np.stack([starts, strides % counts, counts, rows * points.shape[1]])
    walks[:2, counts == wanted] = [[0], [1]]
    start, stride, count, first = _integers(walks, points.device)[..., None]
    places = torch.addcmul(start, stride, torch.arange(wanted, device=points.device)).remainder_(count).add_(first)
    return points.flatten(0, 1).index_select(0, places.flatten()).view(len(rows), wanted, -1)
