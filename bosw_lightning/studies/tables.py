"""Tables of means and deviations over seeds, as Markdown and as LaTeX."""

import math
import re
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

Row = dict[str, Any]
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_LATEX |= {"<": "$<$", ">": "$>$", "±": r"$\pm$", "×": r"$\times$", "²": "$^2$", "[": "{[}", "]": "{]}"}
_LATEX |= {sign: f"\\{sign}" for sign in "&%$#_{}"}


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
    places = max(0, 2 - math.floor(math.log10(abs(mean))))
    return f"{mean:.{places}f}" + (f" ± {deviation:.{places}f}" if len(values) > 1 else "")


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*<>\[\]|&]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", " ".join(text.split()))


def _latex(text: str) -> str:
    return "".join(_LATEX.get(letter, letter) for letter in " ".join(text.split()))


@dataclass
class Table:
    """``lines`` maps a label to its values in each column. ``best`` picks the mean to set in bold."""

    title: str
    corner: str
    lines: dict[str, dict[str, list[float]]]
    best: Callable[..., float] | None = min

    def _grid(self, escape: Callable[[str], str], bold: str) -> list[list[str]]:
        columns = list(dict.fromkeys(column for line in self.lines.values() for column in line))
        grid = [[escape(self.corner)], *([escape(label)] for label in self.lines)]
        for column in columns:
            cells = [line.get(column, []) for line in self.lines.values()]
            means = [mean_and_deviation(values)[0] if values else math.nan for values in cells]
            best = self.best(filter(math.isfinite, means), default=None) if self.best else None
            grid[0].append(escape(column))
            for line, values, mean in zip(grid[1:], cells, means):
                line.append((bold if mean == best else "%s") % escape(_shown(values)))
        return grid

    def markdown(self) -> str:
        header, *body = self._grid(_markdown, "**%s**")
        lines = [header, ["---", *["--:"] * (len(header) - 1)], *body]
        return f"### {_markdown(self.title)}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)

    def latex(self) -> str:
        """It needs the packages booktabs and graphicx. A table that is wider than the text is scaled to fit."""
        grid = self._grid(_latex, r"\textbf{%s}")
        header, *body = (" & ".join(line) + r" \\" for line in grid)
        fitted = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"
        opening = [r"\begin{table}", r"\centering\small", fitted, rf"\begin{{tabular}}{{l{'r' * (len(grid[0]) - 1)}}}"]
        closing = [r"\bottomrule", r"\end{tabular}}", rf"\caption{{{_latex(self.title)}}}", r"\end{table}", ""]
        return "\n".join([*opening, r"\toprule", header, r"\midrule", *body, *closing])


def pivot(
    rows: list[Row], line: str, column: str, value: str, heading: str = "{}"
) -> dict[str, dict[str, list[float]]]:
    """For each ``line`` and ``column``, the values of all seeds."""
    return {
        str(label): {heading.format(at): [row[value] for row in cell] for at, cell in grouped(members, column).items()}
        for label, members in grouped(rows, line).items()
    }
