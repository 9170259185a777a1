"""Progress bars. They go to stderr, and in a log file they print a line now and then instead of redrawing."""

import logging
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from .errors import log
from .machine import Answer, Item, on_threads

_PATIENCE_SECONDS = 2


def progress_bar(items: Iterable | None, description: str, *, shown: bool = True, **options: Any) -> tqdm:
    """A bar that follows the log's level, so that whoever silences notices silences bars too."""
    interval = 0.2 if sys.stderr.isatty() else 15
    hidden = not (shown and log.isEnabledFor(logging.INFO))
    return tqdm(items, description, mininterval=interval, maxinterval=60, dynamic_ncols=True, disable=hidden, **options)


def on_threads_with_progress(
    work: Callable[[Item], Answer], items: Sequence[Item], description: str, *, shown: bool = True, unit: str = "part"
) -> list[Answer]:
    if not shown:
        return on_threads(work, items)
    with progress_bar(None, description, total=len(items), unit=unit) as bar:

        def counted(item: Item) -> Answer:
            answer = work(item)
            bar.update()
            return answer

        return on_threads(counted, items)


@contextmanager
def solving_progress(shown: bool) -> Iterator[Callable[[], object]]:
    """For work of unknown length. It yields a function to call now and then, and shows the time once that is long."""
    if not shown:
        yield lambda: None
        return
    text = "{desc}: {elapsed}, {n} rounds"
    with progress_bar(None, "Solving transport", bar_format=text, delay=_PATIENCE_SECONDS, leave=False) as bar:
        yield bar.update
