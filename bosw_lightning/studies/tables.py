"""A study's rows, and tables of them over seeds."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from bosw_lightning.core.estimates import Column, Sample, estimates_grid
from bosw_lightning.core.tables import Grid

Row = dict[str, Any]


def grouped(rows: Iterable[Row], key: str) -> dict[Any, list[Row]]:
    """In the order of first appearance."""
    groups = defaultdict(list)
    for row in rows:
        groups[row[key]].append(row)
    return dict(groups)


Lines = dict[str, dict[Column, Sample]]


def pivot(rows: list[Row], line: str, column: str, value: str, heading: str = "{}", better: str = "lower") -> Lines:
    """For each ``line`` and ``column``, the value of each seed."""
    return {
        str(label): {
            Column(heading.format(key), better): by_seed(cell, value) for key, cell in grouped(members, column).items()
        }
        for label, members in grouped(rows, line).items()
    }


def by_seed(rows: list[Row], value: str) -> Sample:
    """The mean of each seed's rows."""
    return {seed: sum(row[value] for row in members) / len(members) for seed, members in grouped(rows, "seed").items()}


def in_columns(lines: Lines) -> tuple[list[Column], dict[str, list[Sample]]]:
    columns = list(dict.fromkeys(column for line in lines.values() for column in line))
    return columns, {label: [line.get(column, {}) for column in columns] for label, line in lines.items()}


def table_of_seeds(title: str, corner: str, lines: Lines, remark: str = "") -> Grid:
    columns, samples = in_columns(lines)
    counts = sorted({len(sample) for line in samples.values() for sample in line if sample})
    seeds = " to ".join(map(str, dict.fromkeys([counts[0], counts[-1]])))
    caption = f"Means over {seeds} seeds, ± their standard deviation." if counts[-1] > 1 else "Of one seed."
    labelled: dict[tuple[str, ...], list[Sample]] = {(label,): line for label, line in samples.items()}
    return estimates_grid([corner], columns, labelled, title, f"{caption} {remark}".strip())
