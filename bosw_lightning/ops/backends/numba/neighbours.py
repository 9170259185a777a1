"""Searches among 3-D float32 points by brute force, with one query in each SIMD lane. Clouds are held as (3, n)."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .jit import compiled, entry
from .launch import array_of, in_parallel

_TILE = 1024  # queries whose coordinates and best matches stay in the first-level cache


@compiled
def _square(a: float, b: float, c: float) -> float:
    return a * a + b * b + c * c


@compiled
def _search(a: np.ndarray, b: np.ndarray, c: np.ndarray, y: np.ndarray, best: np.ndarray, found: np.ndarray) -> None:
    """Four targets at a time, so that each load of a query serves four distances."""
    last = y.shape[1] - 1
    for first in range(0, last + 1, 4):
        j0, j1, j2, j3 = (
            np.int32(first),
            np.int32(min(first + 1, last)),
            np.int32(min(first + 2, last)),
            np.int32(min(first + 3, last)),
        )
        u0, v0, w0, u1, v1, w1 = y[0, j0], y[1, j0], y[2, j0], y[0, j1], y[1, j1], y[2, j1]
        u2, v2, w2, u3, v3, w3 = y[0, j2], y[1, j2], y[2, j2], y[0, j3], y[1, j3], y[2, j3]
        for i in range(len(a)):
            d0, d1 = _square(a[i] - u0, b[i] - v0, c[i] - w0), _square(a[i] - u1, b[i] - v1, c[i] - w1)
            d2, d3 = _square(a[i] - u2, b[i] - v2, c[i] - w2), _square(a[i] - u3, b[i] - v3, c[i] - w3)
            low, high, held, before = min(d0, d1), min(d2, d3), found[i], best[i]
            left, right = j1 if d1 < d0 else j0, j3 if d3 < d2 else j2
            least, place = min(low, high), right if high < low else left
            found[i] = place if least < before else held
            best[i] = min(before, least)


@entry
def _nearest(x: np.ndarray, y: np.ndarray, out: np.ndarray, thread: int, threads: int) -> None:
    best, tiles = np.empty(_TILE, np.float32), -(-x.shape[2] // _TILE)
    for job in range(thread, len(x) * tiles, threads):
        cloud, part = job // tiles, slice(job % tiles * _TILE, (job % tiles + 1) * _TILE)
        best[:] = np.inf
        _search(x[cloud, 0][part], x[cloud, 1][part], x[cloud, 2][part], y[cloud], best, out[cloud][part])


@compiled
def _farthest(distances: np.ndarray) -> int:
    """Floats that are not negative order as their bits do, and a maximum of integers is vectorised."""
    bits, largest = distances.view(np.int32), np.int32(0)
    for i in range(len(bits)):
        largest = max(largest, bits[i])
    for i in range(len(bits)):
        if bits[i] == largest:
            return i
    return 0


@compiled
def _reach(distances: np.ndarray, count: int, guess: float) -> np.float32:
    """A limit that at least ``count`` distances lie below, and not many more.

    Counting is vectorised; sorting is not.
    """
    limit, may_shrink = np.float32(max(guess, 1e-30)), True
    while limit < np.inf:
        below = np.int32(0)
        for i in range(len(distances)):
            below = np.int32(below + np.int32(distances[i] < limit))
        if below >= count and not (may_shrink and 4 * below > 5 * count and limit > 1e-30):
            break
        may_shrink &= bool(below >= count)
        limit = np.float32(limit * min(1.12 * count / max(int(below), 1), 4.0))
    return limit


@entry
def _patches(x: np.ndarray, out: np.ndarray, thread: int, threads: int) -> None:
    n, size = x.shape[2], out.shape[2]
    near, apart, kept = np.empty(n, np.float32), np.empty(n, np.float32), np.empty(size, np.float32)
    for cloud in range(thread, len(x), threads):
        a, b, c = x[cloud, 0], x[cloud, 1], x[cloud, 2]
        for i in range(n):
            near[i], apart[i] = _square(a[i], b[i], c[i]), np.inf
        centre, limit = _farthest(near), np.float32(0.03)
        for members in out[cloud]:
            u, v, w = a[centre], b[centre], c[centre]
            for i in range(n):
                near[i] = _square(a[i] - u, b[i] - v, c[i] - w)
                apart[i] = min(apart[i], near[i])
            limit, filled = _reach(near, size, limit), 0
            for i in range(n):
                if near[i] < limit:
                    at, filled = min(filled, size - 1), filled + 1
                    while at and kept[at - 1] > near[i]:
                        kept[at], members[at], at = kept[at - 1], members[at - 1], at - 1
                    kept[at], members[at] = near[i], i
                    limit = limit if filled < size else kept[size - 1]
            centre = _farthest(apart)


def _run(kernel: Callable[..., None], clouds: list[Tensor], shape: tuple[int, ...]) -> Tensor:
    arrays, out, threads = [array_of(c.mT) for c in clouds], np.zeros(shape, np.int32), torch.get_num_threads()
    in_parallel([functools.partial(kernel, *arrays, out, thread, threads) for thread in range(threads)])
    return torch.from_numpy(out).long()


def nearest(x: Tensor, y: Tensor) -> Tensor:
    return _run(_nearest, [x, y], x.shape[:2])


def patches(x: Tensor, count: int, size: int) -> Tensor:
    return _run(_patches, [x], (len(x), count, size))
