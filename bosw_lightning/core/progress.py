"""Progress bars. They go to stderr, and in a log file they print a line now and then instead of redrawing."""

import logging
import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

from .errors import log


def progress_bar(items: Iterable | None, description: str, *, shown: bool = True, **options: Any) -> tqdm:
    """A bar that follows the log's level, so that whoever silences notices silences bars too."""
    interval = 0.2 if sys.stderr.isatty() else 15
    hidden = not (shown and log.isEnabledFor(logging.INFO))
    return tqdm(items, description, mininterval=interval, maxinterval=60, dynamic_ncols=True, disable=hidden, **options)
