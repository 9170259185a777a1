"""Runs the kernel on as many Python threads as torch uses.

The kernel releases the GIL, so it needs no OpenMP runtime of its own, which could clash with torch's or hang after
a fork.
"""

import functools
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from . import general as kernel
from .bitonic import LANES
from .paired import run_paired

_NETWORK_POINTS = 32768  # past this the network's n log² n comparisons lose to NumPy's sort
_WORK_PER_THREAD = 40_000  # projections; less than this does not repay waking a thread
_SCRATCH_BYTES = 1 << 29  # for all threads together


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="bosw")


def _doubles(values: Tensor) -> np.ndarray:
    return np.ascontiguousarray(values.numpy(force=True), dtype=np.float64)


def transport(
    x: Tensor,
    y: Tensor,
    directions: Tensor,
    wx: Tensor | None,
    wy: Tensor | None,
    factors: Tensor | None,
    p: float,
    need_x: bool,
    need_y: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """See :func:`.portable.transport`. The costs are float64."""
    (count, n, dim), m, slices = x.shape, y.shape[1], directions.shape[1]
    u, v = (np.ones((1, size)) if w is None else _doubles(w) for w, size in ((wx, n), (wy, m)))
    xs, ys, finite = kernel.load_pairs(
        np.ascontiguousarray(x.numpy(force=True)), np.ascontiguousarray(y.numpy(force=True)), u, v
    )
    costs = np.full((count, slices), np.nan)
    shares = np.full((1, slices), 1 / slices) if factors is None else _doubles(factors)
    batch = (xs, ys, finite, u, v, _doubles(directions), shares, costs, p, x.dtype == torch.float64)

    run = kernel.run_short if max(n, m) <= _NETWORK_POINTS else kernel.run_long
    unit = LANES if run is kernel.run_short else 1
    if unit > 1 and n == m and p == 2 and wx is None and wy is None and x.dtype == torch.float32:
        run = run_paired
    units = -(-slices // unit)
    affordable = max(2, _SCRATCH_BYTES // ((n + m) * 8 * (dim + unit + 4)))
    threads = max(1, min(torch.get_num_threads(), count * slices * (n + m) // _WORK_PER_THREAD, affordable))
    if count % threads == 0 or count >= 4 * threads or units == 1:
        copies = 1
        parts = [(0, (count * t // threads, count * (t + 1) // threads), (0, slices)) for t in range(threads)]
    else:  # threads share each cloud, so each needs a gradient of its own
        copies = min(threads, units)
        edges = [min(slices, -(-units * t // copies) * unit) for t in range(copies + 1)]
        parts = [(t, (0, count), (edges[t], edges[t + 1])) for t in range(copies)]
    gx, gy = np.zeros((copies, count, dim, n * need_x)), np.zeros((copies, count, dim, m * need_y))

    jobs = [functools.partial(run, batch, gx[copy], gy[copy], clouds, span) for copy, clouds, span in parts]
    others = [_pool(os.getpid()).submit(job) for job in jobs[1:]]
    jobs[0]()
    for other in others:
        other.result()
    return torch.from_numpy(costs), _gather(gx, finite, x.dtype), _gather(gy, finite, x.dtype)


def _gather(copies: np.ndarray, finite: np.ndarray, dtype: torch.dtype) -> Tensor:
    _, count, dim, n = copies.shape
    total = np.empty((count, n, dim), np.float64 if dtype == torch.float64 else np.float32)
    if n:
        kernel.add_copies(copies, finite, total)
    return torch.from_numpy(total)
