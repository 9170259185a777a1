"""Spreads directions by minimising an energy of their pairs. Results are cached in memory and on disk."""

import contextlib
from collections.abc import Callable

import numpy as np

from bosw_lightning.core.errors import BoswError, log
from bosw_lightning.core.storage import atomic, cache_folder

_MOST_DIRECTIONS = 20_000  # the work is quadratic
_TILE = 128  # rows and columns of a block of pairs that stays in the cache
_VERSION = 1  # raise this when a design changes, so that old cache files are passed over
_known: dict[str, np.ndarray] = {}

# An energy maps the cosines of a block of pairs to their total energy, and to its slope in each cosine.
Energy = Callable[[np.ndarray], tuple[float, np.ndarray]]


def _distance(cosines: np.ndarray) -> tuple[float, np.ndarray]:
    chord = np.sqrt(np.maximum(2 - 2 * cosines, 1e-18))
    return -chord.sum(), 1 / chord


def _coulomb(cosines: np.ndarray) -> tuple[float, np.ndarray]:
    inverse = 1 / np.sqrt(np.maximum(2 - 2 * cosines, 1e-18))
    return inverse.sum(), inverse * inverse * inverse


def _axial(cosines: np.ndarray) -> tuple[float, np.ndarray]:
    """‖a - b‖³ + ‖a + b‖³, up to a constant factor."""
    below = np.abs(1 - cosines)
    above = np.abs(1 + cosines)
    near = np.sqrt(below)
    far = np.sqrt(above)
    return float(np.vdot(below, near) + np.vdot(above, far)), 1.5 * (far - near)


_ENERGIES: dict[str, Energy] = {"distance": _distance, "coulomb": _coulomb, "axial": _axial}


def _total(flat: np.ndarray, energy: Energy, dim: int) -> tuple[float, np.ndarray]:
    """The energy of all pairs and its gradient, for vectors that need not have unit length."""
    vectors = flat.reshape(-1, dim)
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    units = vectors / lengths
    total = 0.0
    gradient = np.zeros_like(units)
    for i in range(0, len(units), _TILE):
        rows = units[i : i + _TILE]
        for j in range(i, len(units), _TILE):
            columns = units[j : j + _TILE]
            cosines = rows @ columns.T
            if i == j:  # a vector with itself is no pair: give it a constant energy and no slope
                np.fill_diagonal(cosines, 0)
            value, slopes = energy(cosines)
            if i == j:
                np.fill_diagonal(slopes, 0)
            else:
                gradient[j : j + _TILE] += slopes.T @ rows
            gradient[i : i + _TILE] += slopes @ columns
            total += value / 2 if i == j else value
    gradient -= units * (gradient * units).sum(1, keepdims=True)
    return total, (gradient / lengths).ravel()


def _iterations(name: str, count: int, dim: int) -> int:
    if name == "axial":  # as many as fit in well under a second, up to 1000 directions
        return int(np.clip(1.0e8 / (count**2 * (1 + dim / 16) + 200 * count * dim), 8 if dim > 3 else 60, 1000))
    return int(np.clip(2e9 / count**2, 60, 1000))


def _on_one_thread() -> contextlib.AbstractContextManager:
    """The blocks are too small to share, and threads would change the rounding."""
    try:
        from threadpoolctl import threadpool_limits
    except ImportError:  # on a node where nothing was installed
        return contextlib.nullcontext()
    return threadpool_limits(1, "blas")


def _descend(name: str, start: np.ndarray) -> np.ndarray:
    from scipy.optimize import minimize

    count, dim = start.shape
    if count > 2000:
        log.info(f"Spreading {count:,} directions ({name}). This is done once, and can take a minute.")
    options = {"maxiter": _iterations(name, count, dim), "ftol": 0, "gtol": 1e-12}
    with _on_one_thread():
        optimum = minimize(_total, start.ravel(), (_ENERGIES[name], dim), "L-BFGS-B", jac=True, options=options)
    vectors = optimum.x.reshape(count, dim)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def minimise(name: str, start: np.ndarray) -> np.ndarray:
    """The design that L-BFGS reaches from ``start``, which must be the same for each name and shape."""
    count, dim = start.shape
    if count > _MOST_DIRECTIONS:
        raise BoswError(
            f"the {name} design is limited to {_MOST_DIRECTIONS:,} directions, and n_projections is {count:,}. "
            "Lower it, or use the selector 'orthonormal' or 'rgqsw'."
        )
    key = f"{name}-{count}x{dim}-v{_VERSION}"
    if key not in _known:
        path = cache_folder("designs") / f"{key}.npy"
        design = None
        with contextlib.suppress(OSError, ValueError, EOFError):
            design = np.load(path, allow_pickle=False)
        if design is None or design.shape != start.shape or not np.allclose(np.linalg.norm(design, axis=1), 1):
            design = _descend(name, start)
            with contextlib.suppress(BoswError), atomic(path) as partial, partial.open("wb") as file:
                np.save(file, design)
        _known[key] = design
    return _known[key].copy()
