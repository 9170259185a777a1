"""Rows of numbers as people, programs and spreadsheets write them: with any separator, and either decimal mark."""

import contextlib
import csv
import math
import re
from collections.abc import Sequence

import numpy as np

from bosw_lightning.core.errors import BoswError

from .content import require_held

SAMPLE = 200  # lines that decide the separator
_SEPARATORS = ("\t", ";", "|", ",", None)  # None is any run of spaces
_MISSING = re.compile(r"|[-+]?(nan(\(\w*\))?|inf(inity)?|1\.#(qnan|ind|inf)\d*)|#?n/?a|null|none|#num!|#div/0!", re.I)
_NUMBER = re.compile(r"[-+]?(\d{1,3}([ '’]\d{3})+([.,]\d*)?|\d[\d.,]*|[.,]\d+)([ed][-+]?\d+)?", re.I)
_GROUPED = {
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_OTHER = {",": ".", ".": ","}


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def is_number(cell: str) -> bool:
    if len(cell) > 400 or not _NUMBER.fullmatch(cell) or cell.endswith(","):
        return False
    return cell.count(",") + cell.count(".") < 2 or any(pattern.fullmatch(cell) for pattern in _GROUPED.values())


def cells_of(line: str, separator: str | None) -> list[str]:
    if "#" in line or "//" in line:
        line = re.sub(r"\s(#(?!N/A|NUM!|DIV/)|//).*", "", line)
    if separator is None:
        return [cell.strip("\"'") for cell in line.rstrip(";, ").split()]
    if '"' in line:
        return [
            cell.strip().strip("'") for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        ]
    return [cell.strip().strip("'") for cell in line.split(separator)]


def separator_of(lines: Sequence[str]) -> str | None:
    """The one that finds the most numbers, and then the fewest other cells."""

    def score(separator: str | None) -> tuple[int, int]:
        cells = [cell for line in lines for cell in cells_of(line, separator) if cell]
        numbers = sum(is_number(cell) or is_missing(cell) for cell in cells)
        return numbers, numbers - len(cells)

    def widths(separator: str | None) -> int:
        return len({len(cells_of(line, separator)) for line in lines})

    best = max(_SEPARATORS, key=score)
    only_aligns = best == "\t" and widths(best) > widths(None) and score(None) == score(best)
    return None if only_aligns else best


def _decimal_mark(rows: Sequence[tuple[str, list[str]]], may_group: bool) -> str:
    """Where thousands may be grouped, 1,234 alone does not tell what its comma is."""
    shown: dict[str, str] = {}
    unsure = ""
    for line_number, cells in rows:
        for cell in cells:
            for mark in (mark for mark in ",." if mark in cell and not is_missing(cell)):
                if not _GROUPED[mark].fullmatch(cell):
                    shown.setdefault(mark, f"'{cell}' on {line_number}")
                elif cell.count(mark) > 1 or _OTHER[mark] in cell:
                    shown.setdefault(_OTHER[mark], f"'{cell}' on {line_number}")
                elif mark == ",":
                    unsure = unsure or f"on {line_number}, the comma in '{cell}'"
    if len(shown) == 2:
        raise BoswError(
            f"it mixes decimal points and commas: {' and '.join(shown.values())}. Save it with one of them."
        )
    if unsure and not shown and may_group:
        raise BoswError(f"{unsure} could be a decimal mark or group thousands. Save it with decimal points alone.")
    return next(iter(shown), "," if unsure else ".")


def to_floats(rows: Sequence[tuple[str, list[str]]], may_group: bool) -> list[list[float]]:
    """Each row is its place in the file, for messages, and its cells. A missing value is NaN."""
    for line_number, cells in rows:
        for cell in cells:
            if not (is_number(cell) or is_missing(cell)):
                raise BoswError(f"{line_number} has {cell[:40]!r} where a number belongs. Correct or remove it.")
    plain = str.maketrans(",dD", ".ee", f" '’{_OTHER[_decimal_mark(rows, may_group)]}")
    return [[math.nan if is_missing(cell) else float(cell.translate(plain)) for cell in cells] for _, cells in rows]


def ragged_rows(lines: Sequence[str]) -> list[list[float]]:
    """The numbers in a mesh's or a scan's lines, whatever the writer's locale or a spreadsheet made of them."""
    with contextlib.suppress(ValueError):
        return [list(map(float, line.split())) for line in lines]
    separator = separator_of(lines[:SAMPLE])
    rows = [(f"the line '{line[:40]}'", [cell for cell in cells_of(line, separator) if cell]) for line in lines]
    return to_floats(rows, may_group=False)


def number_rows(lines: Sequence[str], columns: Sequence[int], dtype: type = np.float64) -> np.ndarray:
    """Some columns of those lines."""
    if not lines:
        return np.empty((0, len(columns)), dtype)
    with contextlib.suppress(ValueError):
        return np.loadtxt(lines, dtype, usecols=columns, ndmin=2, comments=None)
    rows = ragged_rows(lines)
    require_held(max(columns) + 1, min(map(len, rows)), "values in a row")
    return np.array([[row[column] for column in columns] for row in rows], dtype)


def width_of(lines: Sequence[str]) -> int:
    """How many numbers the first line has. The last may not have fewer."""
    widths = [len(row) for row in ragged_rows([*lines[:SAMPLE], *lines[-1:]])] or [0]
    if widths[-1] < widths[0]:
        raise BoswError("its last point is cut short. Download or export it again.")
    return widths[0]


def counted_faces(lines: Sequence[str], skip: int = 0) -> np.ndarray | list[list[float]]:
    """Faces written as a count and then the corners, after ``skip`` other numbers."""
    if not lines:
        return []
    with contextlib.suppress(ValueError):
        triangles = np.loadtxt(lines, np.int64, usecols=range(skip, skip + 4), ndmin=2, comments=None)
        if (triangles[:, 0] == 3).all():
            return triangles[:, 1:]
    faces = []
    for count, *rest in (row[skip:] for row in ragged_rows(lines)):
        require_held(int(count), len(rest), "corners in a face")
        faces.append(rest[: int(count)])
    return faces
