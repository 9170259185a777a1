"""Fixed sets of directions. Each is ``(count, dim) -> (count, dim)`` unit vectors, in float64."""

import numpy as np

from .energy import minimise

SOBOL_BITS = 30


def normalise(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def sobol(count: int, dim: int) -> np.ndarray:
    """The first unscrambled Sobol points, in the unit cube."""
    from scipy.stats import qmc

    power = (count - 1).bit_length()  # it warns of any count that is no power of two
    return qmc.Sobol(dim, scramble=False, bits=SOBOL_BITS).random_base2(power)[:count]


def gaussian_map(cube: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    return normalise(ndtri(cube))


def _from_height(z: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
    radius = np.sqrt(1 - z**2)
    return np.stack([radius * np.cos(azimuth), radius * np.sin(azimuth), z], -1)


def equal_area_map(square: np.ndarray) -> np.ndarray:
    return _from_height(1 - 2 * square[..., 1], 2 * np.pi * square[..., 0])


def gaussian_sobol(count: int, dim: int) -> np.ndarray:
    return gaussian_map(sobol(count + 2, dim)[2:])  # the first two points map to infinity and to zero


def equal_area_sobol(count: int, dim: int) -> np.ndarray:
    return equal_area_map(sobol(count, 2))


def spiral(count: int, dim: int) -> np.ndarray:
    z = 1 - (2 * np.arange(1, count + 1) - 1) / count
    return _from_height(z, 1.8 * np.sqrt(count) * np.arccos(z))


def max_distance(count: int, dim: int) -> np.ndarray:
    return minimise("distance", spiral(count, dim))


def coulomb(count: int, dim: int) -> np.ndarray:
    return minimise("coulomb", spiral(count, dim))


def axial(count: int, dim: int) -> np.ndarray:
    """Evenly spread *lines*. A direction and its opposite have one cost, so only the lines matter."""
    if dim == 1:
        return np.ones((count, 1))
    if count <= dim:
        return np.eye(count, dim)
    index = np.arange(count)
    if dim == 2:
        return np.stack([np.cos(np.pi * index / count), np.sin(np.pi * index / count)], -1)
    if dim == 3:  # a Fibonacci hemisphere
        return minimise("axial", _from_height((index + 0.5) / count, index * np.pi * (3 - np.sqrt(5))))
    return minimise("axial", normalise(np.random.default_rng(0).standard_normal((count, dim))))


ONLY_3D = (equal_area_sobol, spiral, max_distance, coulomb)
