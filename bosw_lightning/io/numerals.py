"""Numbers as people and spreadsheets write them, with either decimal mark and with or without grouped thousands."""

import math
import re
from collections.abc import Iterable

from .._support.errors import BoswError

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


def decimal_mark(cells: Iterable[tuple[int, str]]) -> str:
    """The mark that fits all of these (line number, cell) pairs. 1,234 alone does not tell which it is."""
    shown: dict[str, tuple[int, str]] = {}
    unsure: dict[str, tuple[int, str]] = {}
    for line, cell in cells:
        for mark in ",.":
            if mark not in cell or is_missing(cell):
                continue
            if not _GROUPED[mark].fullmatch(cell):
                shown.setdefault(mark, (line, cell))
            elif cell.count(mark) > 1 or _OTHER[mark] in cell:
                shown.setdefault(_OTHER[mark], (line, cell))
            else:
                unsure.setdefault(mark, (line, cell))
    if len(shown) == 2:
        places = " and ".join(f"'{cell}' on line {line}" for line, cell in shown.values())
        raise BoswError(f"it mixes decimal points and commas: {places}. Save it with one of them.")
    if not shown and "," in unsure:
        raise BoswError(
            f"on line {unsure[','][0]}, the comma in '{unsure[','][1]}' could be a decimal mark or group thousands. "
            "Save it with decimal points and no grouping."
        )
    return next(iter(shown), ".")


def to_float(cell: str, mark: str) -> float:
    if is_missing(cell):
        return math.nan
    return float(re.sub(rf"[ '’{_OTHER[mark]}]", "", cell).replace(",", ".").lower().replace("d", "e"))
