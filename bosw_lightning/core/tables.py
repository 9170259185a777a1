"""The one table printer: for a terminal, as Markdown and as LaTeX. A user's text in a cell stays text."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass

from .errors import printable

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_LATEX |= {"<": "$<$", ">": "$>$", "±": r"$\pm$", "×": r"$\times$", "²": "$^2$", "[": "{[}", "]": "{]}"}
_LATEX |= {sign: f"\\{sign}" for sign in "&%$#_{}"}
_TERMINAL_WIDTH = 120
_GAP = "  "


def in_markdown(text: str) -> str:
    return re.sub(r"([\\`*<>\[\]|&~$]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", printable(" ".join(text.split())))


def in_latex(text: str) -> str:
    escaped = "".join(_LATEX.get(letter, letter) for letter in printable(" ".join(text.split())))
    return re.sub(r"^\*|(?<=-)-", r"{\g<0>}", escaped)  # a star would join the line break before it, and -- a dash


@dataclass
class Grid:
    """The first ``labels`` columns name a row. ``best`` holds the (row, column) of each cell to set in bold."""

    header: list[str]
    rows: list[list[str]]
    title: str = ""
    labels: int = 1
    best: Collection[tuple[int, int]] = ()

    def _cells(self, escape: Callable[[str], str], bold: str) -> list[list[str]]:
        lines = [list(map(escape, self.header))]
        for row, cells in enumerate(self.rows):
            styles = [bold if (row, column) in self.best else "%s" for column in range(len(cells))]
            lines.append([style % escape(cell) for style, cell in zip(styles, cells)])
        return lines

    def text(self) -> str:
        """A star marks the best. Columns that do not fit a terminal go on below."""
        padded = []
        for number, column in enumerate(zip(*self._cells(printable, "*%s"))):
            width = max(map(len, column))
            padded.append([cell.ljust(width) if number < self.labels else cell.rjust(width) for cell in column])

        labels = padded[: self.labels]
        blocks = [list(labels)]
        for cells in padded[self.labels :]:
            width = sum(len(each[0]) + len(_GAP) for each in [*blocks[-1], cells])
            if width > _TERMINAL_WIDTH and len(blocks[-1]) > self.labels:
                blocks.append(list(labels))
            blocks[-1].append(cells)
        return "\n\n".join("\n".join(_GAP.join(line).rstrip() for line in zip(*block)) for block in blocks)

    def markdown(self) -> str:
        header, *body = self._cells(in_markdown, "**%s**")
        rule = ["---"] * self.labels + ["--:"] * (len(header) - self.labels)
        heading = f"### {in_markdown(self.title)}\n\n" if self.title else ""
        return heading + "".join(f"| {' | '.join(line)} |\n" for line in [header, rule, *body])

    def latex(self) -> str:
        """It needs the packages booktabs and graphicx. A table that is wider than the text is scaled to fit."""
        header, *body = (" & ".join(line) + r" \\" for line in self._cells(in_latex, r"\textbf{%s}"))
        alignment = "l" * self.labels + "r" * (len(self.header) - self.labels)
        lines = [
            r"\begin{table}",
            r"\centering\small",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{{alignment}}}",
            r"\toprule",
            header,
            r"\midrule",
            *body,
            r"\bottomrule",
            r"\end{tabular}}",
            rf"\caption{{{in_latex(self.title)}}}",
            r"\end{table}",
        ]
        return "\n".join(lines) + "\n"
