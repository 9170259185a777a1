"""``metrics.csv``: one row for each logged step, never lost and never doubled."""

import contextlib
import csv
import io
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger

from bosw_lightning.core.storage import write_error, write_text
from bosw_lightning.stored.migrate import migrated_metrics

from .folder import RunFolder


def read_rows(path: Path) -> list[dict[str, float]]:
    """The rows that are whole. A kill may have cut the last one short."""
    if not path.exists():
        return []
    rows = []
    for row in csv.DictReader(path.read_text(encoding="utf-8-sig", errors="replace").split("\n")[:-1]):
        with contextlib.suppress(ValueError, TypeError, KeyError):
            values = {name: float(text) for name, text in row.items() if text}
            rows.append(migrated_metrics(values | {"step": int(row["step"])}))
    return rows


class MetricsFile(Logger):
    """Its ``step`` counts the optimiser steps that are done, which is one more than Lightning's.

    Rows wait until :meth:`flush`. Those in the file after ``step`` are from work that no checkpoint kept: they go, and
    will be made again.
    """

    name = "metrics"
    version = ""

    def __init__(self, folder: RunFolder, step: int) -> None:
        super().__init__()
        self.folder = folder
        self.path = folder.path / "metrics.csv"
        self.rows = [row for row in read_rows(self.path) if row["step"] <= step]
        self.latest = {name: value for row in self.rows for name, value in row.items() if name != "step"}
        self.waiting: dict[int, dict[str, float]] = {}
        self._rewrite()

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        """They are in ``config.yaml``."""

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        if kept := {name: float(value) for name, value in metrics.items() if name != "epoch"}:
            self.waiting.setdefault(int(step or 0) + 1, {}).update(kept)

    def flush(self, done: float = math.inf, sync: bool = False) -> None:
        """Write the rows of the steps that are ``done``. With ``sync``, they survive whatever a checkpoint survives."""
        new = [self.waiting.pop(step) | {"step": step} for step in sorted(self.waiting) if step <= done]
        if not (new or sync):
            return
        self.folder.require_own()
        self.latest |= {name: value for row in new for name, value in row.items() if name != "step"}
        # A row can come after its step was written, as a callback's does at an epoch's end.
        is_late = new and self.rows and new[0]["step"] == self.rows[-1]["step"]
        if is_late:
            self.rows[-1] |= new.pop(0)
        self.rows += new
        if is_late or any(row.keys() - self.columns for row in new):
            self._rewrite()
            return
        try:
            with self.path.open("a", encoding="utf-8", newline="") as file:
                csv.DictWriter(file, self.columns, lineterminator="\n").writerows(new)
                if sync:
                    file.flush()
                    os.fsync(file.fileno())
        except OSError as error:
            raise write_error(self.path, error) from error

    def _rewrite(self) -> None:
        self.columns = ["step", *sorted({name for row in self.rows for name in row} - {"step"})]
        writer = csv.DictWriter(text := io.StringIO(), self.columns, lineterminator="\n")
        writer.writeheader()
        writer.writerows(self.rows)
        write_text(self.path, text.getvalue())
