"""Tables that compare methods: means with their uncertainty, and bold for a win. All such tables are made here."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .tables import Grid

Sample = Mapping[Hashable, float]  # a value for each seed, or for each shape
BOLD = "Bold marks the best, and all that a paired 95% interval does not set apart from it. If all tie, none is bold."
_MOST_DIGITS = 5
_MOST_DECIMALS = 6


class Column(NamedTuple):
    """``better`` is "lower" or "higher", or empty where nothing wins."""

    name: str
    better: str = "lower"
    scale: float = 1.0
    group: str = ""

    @property
    def heading(self) -> str:
        factor = f"{self.scale:g} × " if self.scale != 1 else ""
        return f"{factor}{self.name}" + {"lower": " ↓", "higher": " ↑", "": ""}[self.better]


class Difference(NamedTuple):
    """The mean of paired differences. Its 95% interval, by Student's t, reaches ``margin`` to each side."""

    mean: float
    margin: float

    @property
    def is_clear(self) -> bool:
        return abs(self.mean) > self.margin


def difference(first: Sample, second: Sample) -> Difference:
    """With fewer than two pairs, the margin is infinite."""
    differences = np.array([value - second[key] for key, value in first.items() if key in second])
    if len(differences) < 2:
        return Difference(float(differences.sum()) if len(differences) else math.nan, math.inf)
    from scipy.special import stdtrit

    error = differences.std(ddof=1) / math.sqrt(len(differences))
    return Difference(float(differences.mean()), float(stdtrit(len(differences) - 1, 0.975) * error))


def mean_of(sample: Sample) -> float:
    return sum(sample.values()) / len(sample) if sample else math.nan


def _spread(sample: Sample, is_of_mean: bool) -> float:
    if len(sample) < 2 or not math.isfinite(mean_of(sample)):
        return math.nan
    return float(np.std([*sample.values()], ddof=1)) / (math.sqrt(len(sample)) if is_of_mean else 1)


def number_format(means: Sequence[float], uncertainties: Sequence[float]) -> str:
    """One for a whole column: its usual uncertainty gets one digit, or two if it starts with a 1 or a 2."""
    sizes = [abs(mean) for mean in means if 0 < abs(mean) < math.inf] or [1.0]
    doubts = [doubt for doubt in uncertainties if 0 < doubt < math.inf]
    finest = _MOST_DIGITS - 1 - math.floor(math.log10(np.median(sizes)))
    decimals = -math.floor(math.log10(np.median(doubts) / 3)) if doubts else finest - 1
    decimals = max(0, min(decimals, finest), -math.floor(math.log10(np.median(sizes))))
    has_wide_range = max(sizes) > 1e4 * min(sizes) and min(sizes) < 10.0**-decimals
    return ".2e" if decimals > _MOST_DECIMALS or max(sizes) >= 1e7 or has_wide_range else f".{decimals}f"


def _winners(samples: Sequence[Sample], better: str) -> tuple[list[int], list[float]]:
    """The rows to set in bold, and the margins of the differences from the best."""
    rivals = [row for row, sample in enumerate(samples) if math.isfinite(mean_of(sample))]
    if len(rivals) < 2 or not better:
        return [], []
    best = (min if better == "lower" else max)(rivals, key=lambda row: mean_of(samples[row]))
    differences = {row: difference(samples[row], samples[best]) for row in rivals}
    tied = [row for row in rivals if not differences[row].is_clear]
    return tied if len(tied) < len(rivals) else [], [each.margin for each in differences.values()]


def _cell(mean: float, spread: float, form: str) -> str:
    if math.isnan(spread):
        return format(mean, form)
    return f"{mean:{form}} ± {spread:{'.0e' if form.endswith('e') else form}}"


def estimates_grid(
    corner: Sequence[str],
    columns: Sequence[Column],
    lines: Mapping[tuple[str, ...], Sequence[Sample]],
    title: str,
    caption: str = "",
    is_of_mean: bool = False,
) -> Grid:
    """A line has its labels, the method last, and a sample for each column. Lines that share the others compete.

    ± is a sample's standard deviation or, with ``is_of_mean``, the standard error of its mean.
    """
    rows = [list(labels) for labels in lines]
    contests: dict[tuple, list[int]] = {}
    for row, labels in enumerate(lines):
        contests.setdefault(labels[:-1], []).append(row)
    best = set()
    for number, column in enumerate(columns):
        samples = [{key: column.scale * value for key, value in line[number].items()} for line in lines.values()]
        means = list(map(mean_of, samples))
        spreads = [_spread(sample, is_of_mean) for sample in samples]
        doubts = list(spreads)
        for members in contests.values():
            winners, margins = _winners([samples[row] for row in members], column.better)
            best |= {(members[winner], len(corner) + number) for winner in winners}
            for row, margin in zip(members, margins):  # shapes differ far more than two methods do on one shape
                doubts[row] = min(doubts[row], margin or math.inf)
        form = number_format(means, doubts)
        for cells, sample, mean, spread in zip(rows, samples, means, spreads):
            cells.append(_cell(mean, spread, form) if sample else "")
    return _grid(corner, columns, rows, title, f"{caption} {BOLD}".strip() if best else caption, best)


def differences_grid(
    corner: str, columns: Sequence[Column], lines: Mapping[str, Sequence[Sample]], baseline: str, caption: str
) -> Grid:
    """Each line less the baseline, with its interval. Bold marks those whose interval lies on the better side of 0."""
    rows = [[name] for name in lines if name != baseline]
    best = set()
    for number, column in enumerate(columns):
        differences = [difference(lines[name][number], lines[baseline][number]) for name, *_ in rows]
        scaled = [Difference(column.scale * mean, column.scale * margin) for mean, margin in differences]
        form = number_format(*zip(*scaled))
        for row, each in enumerate(scaled):
            cell = _cell(each.mean, each.margin if each.margin < math.inf else math.nan, form)
            rows[row].append("" if math.isnan(each.mean) else f"−{cell[1:]}" if cell[0] == "-" else f"+{cell}")
            if each.is_clear and column.better == ("lower" if each.mean < 0 else "higher"):
                best.add((row, 1 + number))
    return _grid([corner], columns, rows, f"Each {corner} less {baseline}", caption, best)


def _grid(corner: Sequence[str], columns: Sequence[Column], rows: list, title: str, caption: str, best: set) -> Grid:
    header = [*corner, *(column.heading for column in columns)]
    groups = [""] * len(corner) + [column.group for column in columns]
    return Grid(header, rows, title, len(corner), best, caption, groups)
