"""The transforms that vary training's clouds, and the cut that makes partial ones."""

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from bosw_lightning.core.randomness import stream
from bosw_lightning.nn.directions.ahead import send
from bosw_lightning.nn.ops.precision import exact_matmul

from .batch import CloudBatch, index_of, target_of
from .transforms import Randomness, integers, picked, with_normals

_NOISE_VALUES = 1 << 20


def turns(angles: np.ndarray, first: int, second: int, dim: int = 3) -> np.ndarray:
    """Rotations (count, dim, dim) in the plane of two axes."""
    matrices = np.tile(np.eye(dim), (len(angles), 1, 1))
    matrices[:, first, first] = matrices[:, second, second] = np.cos(angles)
    matrices[:, first, second] = -np.sin(angles)
    matrices[:, second, first] = np.sin(angles)
    return matrices


def _times(clouds: Tensor, matrices: np.ndarray) -> Tensor:
    """``clouds @ matrices``. BLAS is slow on rows of three, so eight points at a time meet a block-diagonal matrix."""
    count, points, dim = clouds.shape
    group = math.gcd(points, 8) if dim <= 4 and clouds.is_cpu else 1
    blocks = np.zeros((count, group, dim, group, dim), np.float32)
    blocks[:, range(group), :, range(group)] = matrices
    wide = send(torch.from_numpy(blocks.reshape(count, group * dim, -1)), clouds)
    return exact_matmul(clouds.reshape(count, -1, group * dim), wide).view(clouds.shape)


def mapped(batch: CloudBatch, matrices: np.ndarray, normals: int | None) -> CloudBatch:
    """Each cloud times its matrix. Normals stay at right angles to the surface."""
    batch = with_normals(batch, normals, lambda vectors: _times(vectors, np.linalg.inv(matrices).mT))
    target = None if batch.target is None else _times(batch.target, matrices)
    return batch._replace(points=_times(batch.points, matrices), target=target)


@dataclass
class TurnAndStretch:
    """Turns about the up axis, scales each axis by a factor within 1 ± ``stretch``, and mirrors the level ones."""

    rotate: bool
    stretch: float
    mirror: bool
    normals: int | None

    def __call__(self, batch: CloudBatch, generator: Randomness) -> CloudBatch:
        dim = batch.points.shape[2]
        angles = 2 * math.pi * generator.uniform()
        factors = 1 + self.stretch * (2 * generator.uniform(dim) - 1)
        if self.mirror:
            factors *= np.where((generator.uniform(dim) < 0.5) & (np.arange(dim) != 1), -1, 1)
        matrices = turns(angles, 0, min(2, dim - 1), dim) if self.rotate and dim > 1 else np.eye(dim)
        batch = mapped(batch, matrices * factors[:, None], self.normals)
        if self.stretch:  # the paper's decoder cannot leave the unit cube
            values = target_of(batch).flatten(1)
            extent = torch.maximum(values.amax(1), -values.amin(1)).clamp_(min=1)[:, None, None]
            for clouds in (batch.points, batch.target):
                if clouds is not None:
                    clouds.div_(extent)
        return batch


@functools.lru_cache(4)
def _noise_table(seed: int, size: int, device: torch.device) -> Tensor:
    return torch.from_numpy(stream(seed).standard_normal(_NOISE_VALUES + size, np.float32)).to(device)


def noise_like(clouds: Tensor, seed: int, draws: np.ndarray) -> Tensor:
    """For each cloud, a window into a table of normal values. Copying one is far faster than drawing its values."""
    size = clouds[0].numel()
    starts = integers((draws * _NOISE_VALUES).astype(np.int64), clouds)
    table = _noise_table(seed, size, clouds.device)
    if clouds.is_cpu:
        return table.unfold(0, size, 1).index_select(0, starts).view(clouds.shape)
    return table[starts[:, None] + torch.arange(size, device=clouds.device)].view(clouds.shape)


@dataclass
class Jitter:
    deviation: float
    seed: int

    def __call__(self, batch: CloudBatch, generator: Randomness) -> CloudBatch:
        noise = noise_like(batch.points, self.seed, generator.uniform())
        return batch._replace(points=torch.add(batch.points, noise, alpha=self.deviation, out=noise))


@dataclass
class Crop:
    """Each cloud becomes the target, and loses up to ``share`` of its points on one side; in scoring, all of it.

    What is left is thinned as far as the largest cut would, so that neither density nor repeats tell how much is gone.
    """

    share: float

    def __call__(self, batch: CloudBatch, generator: Randomness | None) -> CloudBatch:
        clouds = batch.points
        _, size, dim = batch.points.shape
        count = max(1, size - round(self.share * size))
        if generator is None:
            seeds = index_of(batch).clamp(min=0).tolist()
            sides = np.stack([np.random.default_rng(seed).standard_normal(dim) for seed in seeds])
        else:
            sides = generator.normal(dim)
        order = (clouds * send(torch.from_numpy(sides), clouds)[:, None]).sum(2).argsort(dim=1, stable=True)
        if generator is None:
            return picked(batch, order[:, :count].sort(1).values)._replace(target=clouds)
        kept = size - (np.sqrt(generator.uniform()) * (size - count + 1)).astype(np.int64)  # more often a large cut
        ranks = torch.arange(count, device=clouds.device) * integers(kept, clouds)[:, None] // count
        return picked(batch, order.gather(1, ranks))._replace(target=clouds)
