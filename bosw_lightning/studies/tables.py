"""Tables of means and deviations over seeds, as Markdown and as LaTeX."""

import math
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from bosw_lightning.core.tables import Grid

Row = dict[str, Any]


def grouped(rows: Iterable[Row], key: str) -> dict[Any, list[Row]]:
    """In the order of first appearance."""
    groups = defaultdict(list)
    for row in rows:
        groups[row[key]].append(row)
    return dict(groups)


def mean_and_deviation(values: list[float]) -> tuple[float, float]:
    if not all(map(math.isfinite, values)):
        return math.nan, math.nan
    return statistics.fmean(values), statistics.stdev(values) if len(values) > 1 else 0.0


def _shown(values: list[float]) -> str:
    """Three significant digits, and the deviation to the same place."""
    if not values:
        return ""
    mean, deviation = mean_and_deviation(values)
    if not math.isfinite(mean) or not 1e-4 <= abs(mean) < 1e5:
        return f"{mean:.2e}" + (f" ± {deviation:.0e}" if len(values) > 1 else "")
    decimals = max(0, 2 - math.floor(math.log10(abs(mean))))
    return f"{mean:.{decimals}f}" + (f" ± {deviation:.{decimals}f}" if len(values) > 1 else "")


@dataclass
class Table:
    """``lines`` maps a label to its values in each column. ``best`` picks the mean to set in bold."""

    title: str
    corner: str
    lines: dict[str, dict[str, list[float]]]
    best: Callable[..., float] | None = min

    def grid(self) -> Grid:
        columns = list(dict.fromkeys(column for line in self.lines.values() for column in line))
        rows = [[label, *(_shown(line.get(column, [])) for column in columns)] for label, line in self.lines.items()]
        best = set()
        for number, column in enumerate(columns, 1):
            cells = [line.get(column, []) for line in self.lines.values()]
            means = [mean_and_deviation(values)[0] if values else math.nan for values in cells]
            winner = self.best(filter(math.isfinite, means), default=None) if self.best else None
            best |= {(row, number) for row, mean in enumerate(means) if mean == winner}
        return Grid([self.corner, *columns], rows, self.title, best=best)


def pivot(
    rows: list[Row], line: str, column: str, value: str, heading: str = "{}"
) -> dict[str, dict[str, list[float]]]:
    """For each ``line`` and ``column``, the values of all seeds."""
    return {
        str(label): {
            heading.format(key): [row[value] for row in cell] for key, cell in grouped(members, column).items()
        }
        for label, members in grouped(rows, line).items()
    }
