"""Clouds as text (XYZ, PTS, TXT, CSV), however they were saved. What is ambiguous is refused, with its cause."""

import contextlib
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bosw_lightning.core.errors import BoswError, log, option

from .content import decode
from .features import fitting_columns, named_columns
from .numerals import SAMPLE, cells_of, is_missing, is_number, separator_of, to_floats
from .options import NoShape, OpenQuestion, ReadOptions
from .shape import Shape, columns_at

_COMMENT = re.compile(r'"?(#(?!n/a|num!|div/)|//|%|!)', re.IGNORECASE)
_UNIT = r"(?:\s*[(\[].*[)\]]|[ _/](?:[mck]?m|ft|in))?"
_AXIS = re.compile(
    r"(?:(?:pos|position|point|points|coord|coordinate|location|vertex|p)[ _.:-]?)?([xyz])"
    r"(?:[ _.-]?(?:pos|position|coord|coordinate|value))?" + _UNIT
)
_SURVEY_AXES = {"x": "east|easting", "y": "north|northing", "z": "elev|elevation|height|altitude"}
_INDEX_NAMES = ("", "id", "index", "idx", "no", "n", "nr", "point", "point_id", "row", "unnamed: 0", "label", "class")
_SUMMARY = re.compile(r"(grand |sub)?(totale?|sum|summe|gesamt\w*|mean|average|avg|median|min|max|count|std)\W*", re.I)

_COUNT_LINE = re.compile(r'"?(\d{1,18})"?([ ,;\t]+\d)?[ ,;\t]*')
_KNOWN_COLUMNS = {
    (".xyzn", 6): {"normals": [3, 4, 5]},
    (".xyzrgb", 6): {"colors": [3, 4, 5]},
    (".pts", 7): {"colors": [4, 5, 6]},
}
_LONGEST_LINE = 100_000
_HEADER_LINES = 20  # above the points, in which their names are looked for
_HEADERLESS = (".xyz", ".xyzn", ".xyzrgb", ".pts", ".asc")

Lines = list[tuple[int, str]]  # each with its number in the file


def _width(cells: list[str]) -> int:
    return max((column + 1 for column, cell in enumerate(cells) if cell), default=0)


def _has_number(row: list[str]) -> bool:
    return any(is_number(cell) or cell.lower() == "nan" for cell in row)


def _is_numeric(column: tuple[str, ...]) -> bool:
    """Whether it is not all empty, and at least half of its cells are numbers or marks for a missing one."""
    fitting = sum(is_number(cell) or is_missing(cell) for cell in column)
    return any(column) and 2 * fitting >= len(column)


@dataclass
class _Table:
    """How the rows look. ``numeric`` lists the columns that hold numbers."""

    separator: str | None
    width: int
    numeric: list[int]

    @classmethod
    def of(cls, lines: Lines) -> "_Table":
        first_and_last = lines[:SAMPLE] + lines[SAMPLE:][-SAMPLE // 10 :]
        sample = [line for _, line in first_and_last if re.search(r"\d|nan", line, re.IGNORECASE)]
        separator = separator_of(sample)
        rows = [cells_of(line, separator) for line in sample]
        rows = list(filter(_has_number, rows))
        if not rows:
            raise NoShape("it holds no rows of numbers. Save one point on each line, as x y z.")
        votes: Counter[int] = Counter()
        for row in rows:  # a title or a count line has fewer numbers, so it weighs less
            votes[_width(row)] += sum(map(is_number, row)) or 1
        width = votes.most_common(1)[0][0]
        columns = zip(*(row[:width] for row in rows if _width(row) == width))
        return cls(separator, width, [column for column, cells in enumerate(columns) if _is_numeric(cells)])

    def is_point(self, line: str) -> bool:
        """Whether a line is meant as a point, even a faulty one, and not as a title, a header or a count."""
        cells = cells_of(line, self.separator)
        filled = [cell for cell in cells if cell]
        if len(cells) >= self.width:
            values = [cells[column] for column in self.numeric]
            is_sound = all(is_number(cell) or is_missing(cell) for cell in values)
            if is_sound and (len(filled) > 1 or self.width == 1):
                return any(values)
            is_mostly_numbers = 2 * sum(map(is_number, values)) > len(values)
            if is_mostly_numbers and _width(cells) == self.width:  # "1.5 oops 2.5" is a point, and "Scan 1 2" a title
                has_decimals = any(is_number(cell) and not cell.isdigit() for cell in values)
                return is_number(values[0]) or has_decimals
        is_count = len(filled) <= 2 and all(cell.isdigit() for cell in filled)
        return not is_count and all(map(is_number, filled))


def _header(table: _Table, above: list[str]) -> list[str]:
    """The columns' names, from the lines and comments above the points. Those that name x, y and z win."""
    header: list[str] = []
    for line in reversed(above[-_HEADER_LINES:]):
        bare = re.sub(r"^(#|//|%|!)+ *", "", line)
        for separator in (table.separator, ",", ";", None):
            text = re.sub(r"\s+(?=[(\[])", "", bare) if separator is None else bare  # "x (m)" is one name
            names = [cell.lower() for cell in cells_of(text, separator)]
            is_like_rows = bare == line and separator == table.separator
            is_about_as_wide = table.width - 1 <= _width(names) <= table.width
            if len(_axes(names)) >= 2 and (is_about_as_wide or (is_like_rows and separator is not None)):
                return names
            if is_like_rows and _width(names) == table.width:
                header = header or names
    return header


def _axes(names: list[str]) -> dict[str, list[int]]:
    columns: dict[str, list[int]] = {}
    for column, name in enumerate(names):
        if match := _AXIS.fullmatch(name[:100]):
            columns.setdefault(match[1], []).append(column)
    whole = dict(columns)
    for axis, words in _SURVEY_AXES.items():  # surveys often put the northing first
        if named := [column for column, name in enumerate(names) if re.fullmatch(f"(?:{words}){_UNIT}", name[:100])]:
            whole.setdefault(axis, named[:1])
    return whole if len(whole) == 3 else columns


def _starts_with_row_numbers(rows: list[list[str]]) -> bool:
    first_cells = [row[0] for row in rows if row]
    countings = ([str(start + step) for step in range(len(first_cells))] for start in (0, 1))
    return len(first_cells) > 2 and first_cells in countings


def _name_for_each(table: _Table, names: list[str], is_numbered: bool) -> list[str]:
    """One name for each column, or none at all."""
    if not names or _width(names) >= table.width:
        return names
    if is_numbered and _width(names) == table.width - 1:
        return ["", *names]  # R leaves the row numbers unnamed
    raise BoswError(
        f"its header names {_width(names)} columns, but its rows have {table.width}. "
        "Name every column; if the numbers have decimal commas, separate them with semicolons."
    )


def _named_axes(table: _Table, names: list[str]) -> list[int]:
    """The columns that are named x, y and z. Two names do only for flat points: in ``x,y,h``, h is the third axis."""
    axes = _axes(names)
    if len(axes) < 2:
        return []
    for axis, columns in axes.items():
        if len(columns) > 1:
            raise BoswError(f"two of its columns are named '{axis}'. Rename or remove one.")
    is_flat = len(table.numeric) == 2 or ("z" not in axes and len(table.numeric) != 3)
    return [axes[axis][0] for axis in sorted(axes)] if len(axes) == 3 or is_flat else []


def _columns(path: Path, table: _Table, names: list[str], rows: list[list[str]], options: ReadOptions) -> list[int]:
    """Of the coordinates: those that are named so, or else the first that hold numbers and are no index.

    Where neither names nor the format tell, a reading that asks gets all columns, as it does of an array.
    """
    is_numbered = _starts_with_row_numbers(rows)
    names = _name_for_each(table, names, is_numbered)
    numeric = table.numeric
    if names and names[0] in _INDEX_NAMES and len(numeric) > 2 and numeric[0] == 0:
        numeric = numeric[1:]
    if options.columns == "all":
        return numeric

    if named := _named_axes(table, names):
        return named
    is_open = options.asks and options.columns == "auto" and len(numeric) > 3
    if is_open and (path.suffix.lower() not in _HEADERLESS or is_numbered):
        return numeric
    has_spare_column = len(numeric) > 3 and len(numeric) % 3 != 0  # points, normals and colours come in threes
    if not names and is_numbered and has_spare_column:
        log.warning(
            f"{path}: its first column counts the rows, so it is not read as x. A header line would say which is x."
        )
        numeric = numeric[1:]
    if len(numeric) < 2:
        raise NoShape("it has fewer than two columns of numbers. Save it as x y z; for 1-D data, set columns to all.")
    return numeric[:3]


def _quickly(table: _Table, body: Lines, columns: list[int]) -> np.ndarray | None:
    """Plain numbers in full rows, which is nearly every large file."""
    with contextlib.suppress(ValueError):
        values = np.loadtxt((line for _, line in body), delimiter=table.separator, comments=None, ndmin=2)
        if values.shape[1] > max(columns):
            return values[:, columns]
    return None


def _carefully(table: _Table, body: Lines, columns: list[int], has_names: bool) -> np.ndarray:
    rows = []
    for number, line in body:
        cells = cells_of(line, table.separator)
        may_end_early = has_names and table.separator is not None and number != body[-1][0]
        is_long = _width(cells) > table.width and not has_names
        is_short = len(cells) < (max(columns) + 1 if may_end_early else table.width)
        if is_long or is_short:
            raise BoswError(
                f"line {number} has {_width(cells)} columns, but the others have {table.width}. "
                "Correct or remove it; if it is the last line, the file may be cut short."
            )
        rows.append((f"line {number}", [cells[column] for column in columns]))
    return np.array(to_floats(rows, may_group=True))


def _lines(path: Path) -> tuple[Lines, Lines]:
    """The lines with content, and the comments."""
    text = decode(path.read_bytes())
    if not text.isascii():
        text = text.translate({0x2212: "-", 0x2013: "-", 0xA0: " ", 0x202F: " ", 0x2009: " ", 0x200B: None})
    lines: Lines = []
    comments: Lines = []
    for number, raw in enumerate(text.split("\n"), 1):
        if len(raw) > _LONGEST_LINE:
            raise BoswError(f"line {number} has more than {_LONGEST_LINE:,} characters. Save one point on each line.")
        if (line := raw.strip(" ")).strip(' \t,;|"\f'):
            (comments if _COMMENT.match(line.lstrip()) else lines).append((number, line))
    return lines, comments


def _is_summary(table: _Table, line: str, first: str) -> bool:
    """A row such as a spreadsheet's Total, whose word stands where the first row has something else."""
    cells = zip(cells_of(line, table.separator), cells_of(first, table.separator))
    return any(_SUMMARY.fullmatch(cell[:40]) and not _SUMMARY.fullmatch(other[:40]) for cell, other in cells)


def _is_header(path: Path, table: _Table, rows: list[list[str]], read_as: str | None) -> bool:
    """Whether a first row is pandas' column numbers, 0 1 2, and not a point.

    It is a point in a format that has no header, and where later rows have whole numbers too. In a CSV or TSV it is
    otherwise a header. In a .txt, only the user can tell.
    """
    if read_as in ("header", "no_header"):
        return read_as == "header"
    labels = [cell for cell in rows[0] if cell]
    if labels != list(map(str, range(len(labels)))):
        return False
    if not rows[0][0]:  # pandas leaves the corner above its row numbers empty
        return True
    later = [row[column] for row in rows[1:] for column in table.numeric if column < len(row)]
    if path.suffix.lower() in _HEADERLESS or not later or any(cell.lstrip("-").isdigit() for cell in later):
        return False
    if table.separator is None or path.suffix.lower() == ".txt":
        raise OpenQuestion(
            f"its first line, '{' '.join(labels)[:40]}', could be a point, or a header of column numbers. "
            f"Say which with {option('data.read_as')} no_header, or {option('data.read_as')} header."
        )
    return True


def _above_and_body(table: _Table, lines: Lines) -> tuple[Lines, Lines]:
    """The lines above the points, and those of the points. A footer and a spreadsheet's totals are in neither."""
    start = next((row for row, (_, line) in enumerate(lines) if table.is_point(line)), None)
    if start is None:
        raise NoShape("it holds no rows of numbers. Save one point on each line, as x y z.")
    stop = len(lines)
    while not table.is_point(lines[stop - 1][1]):
        stop -= 1
    while stop < len(lines) and re.match(r"[-+.\d]", lines[stop][1]):  # a row that was cut short is no footer
        stop += 1
    while stop > start + 1 and _is_summary(table, lines[stop - 1][1], lines[start][1]):
        stop -= 1
    return lines[:start], lines[start:stop]


def _require_clear_commas(table: _Table, rows: list[list[str]]) -> None:
    """``1,05,2,50`` is two numbers with decimal commas. The zero that leads a cell gives that away."""
    are_whole = table.separator == "," and all(re.fullmatch(r"-?\d*", cell) for row in rows for cell in row)
    if are_whole and any(re.fullmatch(r"0\d+", cell) for row in rows for cell in row[1:]):
        raise BoswError("commas seem to be both its separator and its decimal mark. Separate with semicolons.")


def _points_only(table: _Table, above: Lines, body: Lines) -> Lines:
    """Without repeated headers and count lines. A count may open the file, and in PTS each further scan."""
    counts = [int(match[1]) for _, line in above[-2:] if (match := _COUNT_LINE.fullmatch(line))]
    if counts and table.width > 1:
        counts = counts[-1:] + [int(line) for _, line in body if line.isdigit()]
        body = [(number, line) for number, line in body if not line.isdigit()]
    if repeated := {line for _, line in above}:
        body = [(number, line) for number, line in body if line not in repeated]
    if counts and sum(counts) != len(body):
        raise BoswError(
            f"its count line says {sum(counts):,} points, but it holds {len(body):,}. "
            "If it is cut short, export it again; otherwise correct or remove that line."
        )
    return body


def _values(table: _Table, body: Lines, columns: list[int], names: list[str]) -> np.ndarray:
    plain = _quickly(table, body, columns)
    return _carefully(table, body, columns, bool(names)) if plain is None else plain


def _features(path: Path, table: _Table, body: Lines, names: list[str], x_column: int) -> dict[str, np.ndarray]:
    """By the columns' names; without any, by the format or by what the columns hold."""
    if named := named_columns([""] * (table.width - _width(names)) + names):
        return {name: _values(table, body, columns, names) for name, columns in named.items()}
    if _axes(names):
        return {}
    values = _values(table, body, [column for column in table.numeric if column >= x_column], names)
    return columns_at(values, _KNOWN_COLUMNS.get((path.suffix.lower(), values.shape[1])) or fitting_columns(values))


def read_text(path: Path, options: ReadOptions) -> Shape:
    lines, comments = _lines(path)
    table = _Table.of(lines)
    above, body = _above_and_body(table, lines)
    names = _header(table, [line for number, line in sorted(above + comments) if number < body[0][0]])
    rows = [cells_of(line, table.separator) for _, line in body[:SAMPLE]]
    if not names and _is_header(path, table, rows, options.read_as):
        names = rows.pop(0)
        body = body[1:]
    _require_clear_commas(table, rows)
    columns = _columns(path, table, names, rows, options)
    body = _points_only(table, above, body)
    features = _features(path, table, body, names, columns[0]) if options.features else {}
    return Shape(_values(table, body, columns, names), features=features)
