"""``metrics.csv``: one row for each logged step, never lost and never doubled."""

import contextlib
import csv
import os
from pathlib import Path

from .._support.errors import BoswError
from .._support.storage import write_text


def read_rows(path: Path) -> list[dict[str, float]]:
    """The rows that are whole. A kill may have cut the last one short."""
    if not path.exists():
        return []
    rows = []
    for row in csv.DictReader(path.read_text(encoding="utf-8-sig", errors="replace").split("\n")[:-1]):
        with contextlib.suppress(ValueError, TypeError, KeyError):
            rows.append({name: float(text) for name, text in row.items() if text} | {"step": int(row["step"])})
    return rows


class Records:
    """Rows after ``step`` are from work that no checkpoint kept. They go, and will be made again."""

    def __init__(self, path: Path, step: int) -> None:
        self.path = path
        self.rows = [row for row in read_rows(path) if row["step"] <= step]
        self._rewrite()

    def _line(self, row: dict[str, float]) -> str:
        return ",".join(repr(row[name]) if name in row else "" for name in self.columns) + "\n"

    def _rewrite(self) -> None:
        self.columns = ["step", *sorted({name for row in self.rows for name in row} - {"step"})]
        write_text(self.path, ",".join(self.columns) + "\n" + "".join(map(self._line, self.rows)))

    def add(self, step: int, metrics: dict[str, float]) -> None:
        self.rows.append({"step": step, **metrics})
        if not metrics.keys() <= set(self.columns):
            self._rewrite()
        else:
            self._append(self._line(self.rows[-1]), sync=False)

    def sync(self) -> None:
        """Before a checkpoint: the rows up to it must survive whatever it survives."""
        self._append("", sync=True)

    def _append(self, text: str, sync: bool) -> None:
        try:
            with self.path.open("a", encoding="utf-8", newline="") as file:
                file.write(text)
                if sync:
                    os.fsync(file.fileno())
        except OSError as error:
            raise BoswError(
                f"cannot write {self.path}: {error.strerror}. Free some space, then run the command again."
            ) from error

    def latest(self) -> dict[str, float]:
        return {name: value for row in self.rows for name, value in row.items() if name != "step"}
