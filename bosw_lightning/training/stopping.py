"""Why a run stops before its end: a signal, its time limit, or an error."""

import contextlib
import math
import os
import re
import signal
import threading
import time
from collections.abc import Iterator
from datetime import timedelta
from typing import Any

from bosw_lightning.core.errors import BoswError, option


class Halt(Exception):
    """Every rank raises this at the same step: for a signal, for an error, or with neither for lack of time."""

    def __init__(self, signal: int = 0, error: str = "") -> None:
        self.signal = signal
        self.error = error

    @property
    def exit_code(self) -> int:
        if self.error:
            return 2
        return 128 + self.signal if self.signal else 0


def seconds_allowed(max_time: str | timedelta | dict[str, int] | None) -> float:
    """Lightning's ``max_time``. Here it limits each job, and not the run, so that the same command goes on."""
    with contextlib.suppress(TypeError, OverflowError):
        if isinstance(max_time, str) and (match := re.fullmatch(r"(?:(\d+):)?(\d+):(\d+):(\d+)", max_time.strip())):
            max_time = dict(zip(("days", "hours", "minutes", "seconds"), map(int, match.groups("0"))))
        if not isinstance(max_time, str):
            if max_time is None:
                return math.inf
            return (timedelta(**max_time) if isinstance(max_time, dict) else max_time).total_seconds()
    raise BoswError(f"{option('trainer.max_time')} is {max_time!r}. Write it as HH:MM:SS or DD:HH:MM:SS.")


class StopSignals:
    """Turns SIGTERM, Slurm's SIGUSR1 and Ctrl-C into a flag, which is read between steps."""

    def __init__(self) -> None:
        self.received = 0
        self._when = 0.0

    def _note(self, number: int, _: Any) -> None:
        if not self.received:
            self.received = number
            self._when = time.monotonic()
        elif number == signal.SIGINT and time.monotonic() - self._when > 3:  # the user insists
            os._exit(128 + number)

    @contextlib.contextmanager
    def caught(self) -> Iterator[None]:
        names = ("SIGTERM", "SIGINT", "SIGUSR1") if threading.current_thread() is threading.main_thread() else ()
        before = {n: signal.signal(n, self._note) for name in names if (n := getattr(signal, name, None))}
        try:
            yield
        finally:
            for number, handler in before.items():  # a launcher may repeat its signal while the run winds up
                signal.signal(number, signal.SIG_IGN if self.received else handler)
