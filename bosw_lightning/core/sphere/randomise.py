"""Randomisations. Each gives every cloud of a batch its own set, in which each direction is uniform on the sphere."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from bosw_lightning.core.errors import require_count
from bosw_lightning.core.randomness import stream

from .designs import SOBOL_BITS, axial, equal_area_map, gaussian_map, normalise, sobol

_EVALUATION = 2  # the stream of random numbers for scores; training has another
MOST_PROJECTIONS = 10_000_000
SCORING_DIRECTIONS = 256  # of every sw2; in 3-D, more accurate than 10,000 Monte Carlo directions


@dataclass(frozen=True)
class Draws:
    """Random numbers for a rank's clouds, which depend only on ``key`` and on each cloud's index in the global batch.

    A rank holds the clouds ``rank, rank + ranks, ...``, as a distributed sampler deals them.
    """

    key: tuple[int, ...]
    clouds: int
    rank: int = 0
    ranks: int = 1

    def normal(self, *shape: int) -> np.ndarray:
        return self._generator().standard_normal((self.clouds * self.ranks, *shape))[self._own]

    def bits(self, *shape: int) -> np.ndarray:
        uniform = self._generator().random((self.clouds * self.ranks, *shape))[self._own]
        return (uniform * 2**SOBOL_BITS).astype(np.int32)

    def _generator(self) -> np.random.Generator:
        """A key of one number was itself drawn at random, and is no seed of the user's."""
        return stream(*self.key) if len(self.key) > 1 else np.random.default_rng(self.key)

    @property
    def _own(self) -> slice:
        return slice(self.rank, None, self.ranks)


def frames(normal: np.ndarray) -> np.ndarray:
    """Haar-distributed orthonormal rows (..., k, d) from Gaussian columns (..., d, k)."""
    # LAPACK takes the matrices one by one, which is slow for tiny ones.
    if normal.shape[-2] <= 4 and normal.size > 2000:
        rows = np.ascontiguousarray(np.moveaxis(normal, (-1, -2), (0, 1)))
        for number, row in enumerate(rows):
            for earlier in rows[:number]:
                row -= earlier * (earlier * row).sum(0)
            row /= np.sqrt((row * row).sum(0))
        return np.moveaxis(rows, (0, 1), (-2, -1))
    q, r = np.linalg.qr(normal)
    return (q * np.copysign(1, np.diagonal(r, axis1=-2, axis2=-1))[..., None, :]).swapaxes(-1, -2)


def in_own_span(design: np.ndarray) -> np.ndarray:
    """With fewer directions than dimensions, only their span needs to be turned. This is the design within it."""
    return np.asarray(np.linalg.qr(design.T, mode="r")).T if len(design) < design.shape[1] else design


def rotations(count: int, dim: int, draws: Draws) -> np.ndarray:
    return frames(draws.normal(dim, min(count, dim)))


def rotate(design: np.ndarray, draws: Draws) -> np.ndarray:
    return in_own_span(design) @ rotations(len(design), design.shape[1], draws)


def monte_carlo(count: int, dim: int, draws: Draws) -> np.ndarray:
    return normalise(draws.normal(count, dim))


def orthonormal(count: int, dim: int, draws: Draws) -> np.ndarray:
    size = min(count, dim)
    stacked = frames(draws.normal(math.ceil(count / size), dim, size))
    return stacked.reshape(draws.clouds, stacked.shape[1] * size, dim)[:, :count]


@functools.lru_cache(8)
def _sobol_digits(count: int, dim: int) -> np.ndarray:
    return (sobol(count, dim) * 2**SOBOL_BITS).astype(np.int32)


def scrambled_sobol(count: int, dim: int, draws: Draws) -> np.ndarray:
    """Sobol points under a random linear scramble and a digital shift (Matoušek 1998), for all clouds at once."""
    digits = _sobol_digits(count, dim)
    used = (count - 1).bit_length()
    noise = draws.bits(used + 1, 1, dim)
    points = np.repeat(noise[:, used], count, axis=1)
    for digit in range(used):  # each digit flips itself, and a random choice of the less significant ones
        bit = 1 << (SOBOL_BITS - 1 - digit)
        points ^= (digits & bit > 0) * (noise[:, digit] & (bit - 1) | bit)
    return (points + 0.5) / 2**SOBOL_BITS


def scrambled_gaussian(count: int, dim: int, draws: Draws) -> np.ndarray:
    return gaussian_map(scrambled_sobol(count, dim, draws))


def scrambled_equal_area(count: int, dim: int, draws: Draws) -> np.ndarray:
    return equal_area_map(scrambled_sobol(count, 2, draws))


def is_axial_best(count: int, dim: int) -> bool:
    """Whether an axial design beats orthonormal frames, and takes less than minutes to make."""
    return dim < count <= 10_000 and count**2 * dim <= 10**9


@functools.lru_cache(16)
def even_directions(count: int, dim: int, seed: int) -> np.ndarray:
    """A seeded, unbiased design (count, dim), for values that are reported. It is shared, so do not change it."""
    draws = Draws((seed, _EVALUATION), 1)
    if is_axial_best(count, dim):
        return rotate(normalise(axial(count, dim)), draws)[0]
    return orthonormal(count, dim, draws)[0]


def require_design(n_projections: int, seed: int) -> None:
    require_count("n_projections", n_projections, most=MOST_PROJECTIONS)
    require_count("seed", seed, 0)
