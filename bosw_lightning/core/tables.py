"""The one table printer: for a terminal, as Markdown and as LaTeX. A user's text in a cell stays text."""

import itertools
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from .errors import printable
from .storage import write_text

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_LATEX |= {"`": r"\textasciigrave{}", "'": r"\textquotesingle{}", '"': r"{\ttfamily\char34}", "[": "{[}", "]": "{]}"}
_LATEX |= {"<": "$<$", ">": "$>$", "±": r"$\pm$", "×": r"$\times$", "²": "$^2$", "₁": "$_1$", "₂": "$_2$", "−": "$-$"}
_LATEX |= {"↓": r"$\downarrow$", "↑": r"$\uparrow$", "ℓ": r"$\ell$"} | {sign: f"\\{sign}" for sign in "&%$#_{}"}
_TERMINAL_WIDTH = 120
_PAGE_WIDTH = 105  # characters, which are scaled down to about three quarters
_WHOLE_WIDTH = 140  # a table that is no wider is scaled down further, and stays in one piece
_PAGE_LINES = 40
_RULE_LINES = 3  # the height of a header and its rules
_GAP = "  "


def in_markdown(text: str) -> str:
    return re.sub(r"([\\`*<>\[\]|&~$]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", printable(" ".join(text.split())))


def in_latex(text: str) -> str:
    escaped = "".join(_LATEX.get(letter, letter) for letter in printable(" ".join(text.split())))
    return re.sub(r"^\*|(?<=-)-|(?<=,),", r"{\g<0>}", escaped)  # each would join the sign before it


@dataclass
class Grid:
    """The first ``labels`` columns name a row. ``best`` holds the (row, column) of each cell to set in bold.

    ``groups`` has a further heading for each column, which neighbours share.
    """

    header: list[str]
    rows: list[list[str]]
    title: str = ""
    labels: int = 1
    best: Collection[tuple[int, int]] = ()
    caption: str = ""
    groups: Sequence[str] = ()

    def _body(self, escape: Callable[[str], str], bold: str) -> list[list[str]]:
        return [
            [(bold if (row, column) in self.best else "%s") % escape(cell) for column, cell in enumerate(cells)]
            for row, cells in enumerate(self.rows)
        ]

    def _whole_header(self) -> list[str]:
        return [
            f"{group}: {name}" if group else name for name, group in itertools.zip_longest(self.header, self.groups)
        ]

    def _blocks(self, widths: list[int], most: int) -> list[list[int]]:
        """The columns of each part that fits a width. Each part repeats the labels."""
        blocks = [list(range(self.labels))]
        for column in range(self.labels, len(widths)):
            width = sum(widths[number] + len(_GAP) for number in [*blocks[-1], column])
            if width > most and len(blocks[-1]) > self.labels:
                blocks.append(list(range(self.labels)))
            blocks[-1].append(column)
        return blocks

    def text(self) -> str:
        """A star stands for bold. Columns that do not fit a terminal go on below."""
        lines = [list(map(printable, self._whole_header())), *self._body(printable, "*%s")]
        widths = [max(map(len, column)) for column in zip(*lines)]

        def padded(cells: list[str], column: int) -> str:
            return (cells[column].ljust if column < self.labels else cells[column].rjust)(widths[column])

        return "\n\n".join(
            "\n".join(_GAP.join(padded(cells, column) for column in block).rstrip() for cells in lines)
            for block in self._blocks(widths, _TERMINAL_WIDTH)
        )

    def markdown(self) -> str:
        rule = ["---"] * self.labels + ["--:"] * (len(self.header) - self.labels)
        lines = [list(map(in_markdown, self._whole_header())), rule, *self._body(in_markdown, "**%s**")]
        heading = f"### {in_markdown(self.title)}\n\n" if self.title else ""
        caption = f"\n{in_markdown(self.caption)}\n" if self.caption else ""
        return heading + "".join(f"| {' | '.join(line)} |\n" for line in lines) + caption

    def _group_lines(self, block: list[int]) -> list[str]:
        cells = []
        rules = ""
        done = 0
        for group, columns in itertools.groupby(self.groups[column] for column in block):
            span = len(list(columns))
            cells.append(rf"\multicolumn{{{span}}}{{c}}{{{in_latex(group)}}}")
            rules += rf"\cmidrule(lr){{{done + 1}-{done + span}}}" if group else ""
            done += span
        return [" & ".join(cells) + r" \\", rules] if rules else []

    def _tabular(self, block: list[int], body: list[list[str]]) -> str:
        header, *rows = (
            " & ".join(cells[column] for column in block) + r" \\"
            for cells in [list(map(in_latex, self.header)), *body]
        )
        lines = [
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{{'l' * self.labels}{'r' * (len(block) - self.labels)}}}",
            r"\toprule",
            *(self._group_lines(block) if self.groups else ()),
            header,
            r"\midrule",
            *rows,
            r"\bottomrule",
            r"\end{tabular}}\par\medskip",
        ]
        return "\n".join(lines)

    def _pages(self) -> Iterator[list[str]]:
        """The tabulars of each float."""
        body = self._body(in_latex, r"\textbf{%s}")
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows)]
        most_rows = _PAGE_LINES - _RULE_LINES
        page: list[str] = []
        height = 0
        whole = self._blocks(widths, _WHOLE_WIDTH)
        for block in whole if len(whole) == 1 else self._blocks(widths, _PAGE_WIDTH):
            for first in range(0, max(len(body), 1), most_rows):
                rows = body[first : first + most_rows]
                if height + len(rows) > most_rows:
                    yield page
                    page = []
                    height = 0
                page.append(self._tabular(block, rows))
                height += len(rows) + _RULE_LINES
        yield page

    def latex(self) -> str:
        """It needs the packages booktabs and graphicx. A large table is cut into parts that each fit a page."""
        floats = []
        for number, tabulars in enumerate(self._pages()):
            caption = f"{self.title}, continued." if number else f"{self.title}. {self.caption}"
            lines = [r"\begin{table}[htbp]", r"\centering\small", *tabulars, rf"\caption{{{in_latex(caption)}}}"]
            floats.append("\n".join([*lines, r"\end{table}"]) + "\n")
        return "\n".join(floats)


def write_tables(path: Path, grids: Sequence[Grid], notes: Sequence[str] = ()) -> None:
    """As Markdown or LaTeX, by the name. The notes stand below, in LaTeX as comments."""
    if path.suffix.lower() == ".md":
        parts = [grid.markdown() for grid in grids] + [f"{in_markdown(' '.join(notes))}\n"] * bool(notes)
    else:
        parts = [grid.latex() for grid in grids] + ["".join(f"% {printable(note)}\n" for note in notes)]
    write_text(path, "\n".join(parts))
