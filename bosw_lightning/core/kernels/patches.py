"""Farthest-point sampling and each centre's nearest points, among 3-D float32 points. Clouds are held as (3, n)."""

from functools import partial

import numpy as np

from bosw_lightning.core.machine import on_threads, thread_count

from .jit import compiled, entry


@partial(entry, fastmath=False)
def _square(a: float, b: float, c: float) -> float:
    """Each step is rounded as in torch and ONNX, so that all three find the same ties."""
    return a * a + b * b + c * c


@compiled
def _farthest(distances: np.ndarray) -> int:
    """Floats that are not negative order as their bits do, and a maximum of integers is vectorised."""
    bits = distances.view(np.int32)
    largest = np.int32(0)
    for i in range(len(bits)):
        largest = max(largest, bits[i])
    for i in range(len(bits)):
        if bits[i] == largest:
            return i
    return 0


@compiled
def _search_limit(distances: np.ndarray, count: int, guess: float) -> np.float32:
    """A limit that at least ``count`` distances lie below, and not many more.

    Counting is vectorised; sorting is not.
    """
    limit = np.float32(max(guess, 1e-30))
    may_shrink = True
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
    n = x.shape[2]
    size = out.shape[2]
    near = np.empty(n, np.float32)
    apart = np.empty(n, np.float32)
    kept = np.empty(size, np.float32)
    for cloud in range(thread, len(x), threads):
        a = x[cloud, 0]
        b = x[cloud, 1]
        c = x[cloud, 2]
        for i in range(n):
            near[i] = _square(a[i], b[i], c[i])
            apart[i] = np.inf
        centre = _farthest(near)
        limit = np.float32(0.03)
        for members in out[cloud]:
            u = a[centre]
            v = b[centre]
            w = c[centre]
            for i in range(n):
                near[i] = _square(a[i] - u, b[i] - v, c[i] - w)
                apart[i] = min(apart[i], near[i])
            limit = _search_limit(near, size, limit)
            filled = 0
            for i in range(n):
                if near[i] < limit:
                    slot = min(filled, size - 1)
                    filled = filled + 1
                    while slot and kept[slot - 1] > near[i]:
                        kept[slot] = kept[slot - 1]
                        members[slot] = members[slot - 1]
                        slot = slot - 1
                    kept[slot] = near[i]
                    members[slot] = i
                    limit = limit if filled < size else kept[size - 1]
            centre = _farthest(apart)


def find_patches(axes: np.ndarray, count: int, size: int) -> np.ndarray:
    """(B, count, size): the indices of each patch's points, for clouds (B, 3, n)."""
    threads = thread_count()
    members = np.zeros((len(axes), count, size), np.int32)
    on_threads(lambda thread: _patches(axes, members, thread, threads), range(threads))
    return members
