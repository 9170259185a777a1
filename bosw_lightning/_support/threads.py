"""Spreads work that releases the GIL over as many Python threads as torch uses.

So the kernels need no OpenMP runtime of their own, which could clash with torch's or hang after a fork.
"""

import collections
import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="bosw")


def on_threads(work: Callable[[Item], Result], items: Sequence[Item], threads: int | None = None) -> list[Result]:
    """``list(map(work, items))``. Each thread, the caller's too, takes the next item when it is free."""
    results: list[Any] = [None] * len(items)
    pending = enumerate(items)

    def drain() -> None:
        for at, item in pending:
            results[at] = work(item)

    helpers = min(threads or torch.get_num_threads(), len(items)) - 1
    futures = [_pool(os.getpid()).submit(drain) for _ in range(helpers)]
    try:
        drain()
    finally:
        collections.deque(pending, maxlen=0)  # after an error or Ctrl-C, the helpers find nothing more to do
    for future in futures:
        if not future.cancel():
            future.result()
    return results
