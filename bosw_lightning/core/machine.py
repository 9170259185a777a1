"""This computer's cores and memory, and work that is spread over the cores.

The kernels release the GIL and run on Python threads. So they need no OpenMP runtime of their own, which could clash
with torch's or hang after a fork.
"""

import collections
import contextlib
import ctypes
import functools
import os
import platform
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any, TypeVar

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_this_thread = threading.local()
_LISTENING_SECONDS = 0.2
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def processor_name() -> str:
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text(encoding="utf-8").splitlines()
        return next(line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return platform.processor() or platform.machine()


def keep_freed_memory() -> None:
    """For a process that is ours. glibc hands a step's tensors back to the system, which must then clear them anew."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)  # the most that it allows
        mallopt(_M_TRIM_THRESHOLD, 256 << 20)


def thread_count() -> int:
    """Torch's count in a program that uses torch, so that ranks and workers share the cores. Else OMP_NUM_THREADS."""
    if torch := sys.modules.get("torch"):
        return torch.get_num_threads()
    requested = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, int(requested)) if requested.isdigit() else usable_cores()


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="bosw")


def stop_if_abandoned() -> None:
    """Long work calls this between kernels. Only the main thread hears Ctrl-C, and this passes it on to the others."""
    if any(event.is_set() for event in getattr(_this_thread, "abandoned", ())):
        raise KeyboardInterrupt


def on_threads(work: Callable[[Item], Answer], items: Sequence[Item]) -> list[Answer]:
    """``list(map(work, items))``. Each thread, the caller's too, takes the next item when it is free."""
    helpers = min(thread_count(), len(items)) - 1 if len(items) > 1 else 0
    if helpers < 1:
        return list(map(work, items))
    answers: list[Any] = [None] * len(items)
    pending = enumerate(items)
    abandoned = threading.Event()
    events = (*getattr(_this_thread, "abandoned", ()), abandoned)

    def drain() -> None:
        for number, item in pending:
            stop_if_abandoned()
            answers[number] = work(item)

    def help_out() -> None:
        _this_thread.abandoned = events
        drain()

    futures = [_pool(os.getpid()).submit(help_out) for _ in range(helpers)]
    try:
        drain()
        for future in futures:
            if not future.cancel():
                future.result()
    except BaseException:
        abandoned.set()
        collections.deque(pending, maxlen=0)
        raise
    return answers


def interruptibly(work: Callable[[], Answer], stop: Callable[[], object], tick: Callable[[], object]) -> Answer:
    """Run one long kernel, which would hear no Ctrl-C, on another thread. ``stop`` must make it return soon."""
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(work)
        try:
            while not wait([future], _LISTENING_SECONDS).done:
                stop_if_abandoned()
                tick()
        except BaseException:
            stop()
            raise
    return future.result()


@contextlib.contextmanager
def hearing_signals() -> Iterator[None]:
    """Ctrl-C in the moment when Numba hands back an array comes out as the cause of a SystemError."""
    try:
        yield
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt | SystemExit):
            raise cause from None
        raise
