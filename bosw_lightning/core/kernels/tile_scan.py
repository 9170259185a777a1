"""The scan of a cloud in many dimensions: for each row, the columns whose cost less their potential is least.

Products in float32, a few rows by a block of columns at a time, give a lower bound of every cost. They never leave the
registers. Only each row's best few columns are then measured in float64.
"""

from typing import Any, NamedTuple

import numpy as np

from .jit import entry, inlined
from .lengths import squared_length
from .matrix_scan import keep_best
from .powers import Power, cost_of
from .vectors import WIDTH, bits_of, least, load, store, where

ROWS = 6  # whose sums fit the registers of AVX2
_CACHED_VALUES = 1 << 12  # of the rows that go through all blocks together


class Tiles(NamedTuple):
    """Centred and scaled, in float32. The squared lengths are lowered by all that a product may be off."""

    x: np.ndarray  # (groups, d * ROWS), with the rows side by side
    x_squares: np.ndarray  # (groups * ROWS,)
    y: np.ndarray  # (blocks, d, WIDTH), times -2
    y_squares: np.ndarray  # (blocks * WIDTH,)
    potentials: np.ndarray  # (blocks * WIDTH,), rounded up; minus infinity where there is no column
    cost: Power  # rounded down


@inlined
def _note(tiles: Tiles, products: Any, row: int, block: int, lanes: tuple, slot: int) -> None:
    best, second, winners = lanes
    squares = max(products + tiles.x_squares[np.uintp(row)], 0.0)
    values = cost_of(squares, tiles.cost) - load(tiles.potentials, block)
    if bits_of(values < load(second, slot)):
        before = load(best, slot)
        store(winners, slot, where(values < before, block, load(winners, slot)))
        store(second, slot, min(load(second, slot), max(before, values)))
        store(best, slot, min(values, before))


@inlined
def _tile(tiles: Tiles, group: int, block: int, lanes: tuple, slot: int) -> None:
    dim = tiles.y.shape[1]
    x = tiles.x[np.uintp(group)]
    a = b = c = d = e = f = load(tiles.y_squares, block)
    for k in range(dim):
        columns = load(tiles.y, dim * block + k)
        at = np.uintp(k * ROWS)
        a = a + columns * x[at]
        b = b + columns * x[at + np.uintp(1)]
        c = c + columns * x[at + np.uintp(2)]
        d = d + columns * x[at + np.uintp(3)]
        e = e + columns * x[at + np.uintp(4)]
        f = f + columns * x[at + np.uintp(5)]
    _note(tiles, a, group * ROWS, block, lanes, slot)
    _note(tiles, b, group * ROWS + 1, block, lanes, slot + 1)
    _note(tiles, c, group * ROWS + 2, block, lanes, slot + 2)
    _note(tiles, d, group * ROWS + 3, block, lanes, slot + 3)
    _note(tiles, e, group * ROWS + 4, block, lanes, slot + 4)
    _note(tiles, f, group * ROWS + 5, block, lanes, slot + 5)


@entry
def bound_rows(tiles: Tiles, first: int, last: int, lanes: tuple) -> None:
    """For a range of groups: each row's best and second best bound in each lane, and the block of the best."""
    together = max(8, _CACHED_VALUES // tiles.x.shape[1])
    for start in range(first, last, together):
        for turn in range(len(tiles.y)):
            block = (turn + start) % len(tiles.y)  # rows start in different places, so that ties spread out
            for group in range(start, min(start + together, last)):
                _tile(tiles, group, block, lanes, (group - first) * ROWS)


@inlined
def _true_value(x: np.ndarray, y: np.ndarray, potential: float, cost: Power) -> float:
    square = squared_length(x, y) * cost.scale
    return (square if cost.p == 2 else np.sqrt(square) if cost.p == 1 else square ** (cost.p / 2)) - potential


@entry
def measure_rows(
    x: np.ndarray,
    y: np.ndarray,
    potentials: np.ndarray,
    cost: Power,
    slack: float,
    lanes: tuple,
    lower: np.ndarray,
    values: np.ndarray,
    columns: np.ndarray,
) -> None:
    """Fill in a scan from the bounds. A row that they leave in doubt by more than ``slack`` is measured whole."""
    best, second, winners = lanes
    exact = np.empty(WIDTH)
    blocks = np.empty(WIDTH, np.int64)
    count = values.shape[1]
    for row in range(len(x)):
        lowest = np.inf
        for lane in range(WIDTH):
            exact[lane] = np.inf
            blocks[lane] = winners[row, lane]
        for rank in range(min(WIDTH, len(y))):
            lane = 0
            for other in range(WIDTH):
                lane = other if best[row, other] < best[row, lane] else lane
            if not (best[row, lane] < np.inf and (rank < count or best[row, lane] < lowest)):
                break
            column = blocks[lane] * WIDTH + lane
            exact[lane] = _true_value(x[row], y[column], potentials[column], cost)
            lowest = min(lowest, exact[lane])
            best[row, lane] = np.inf
        lower[row] = min(lowest, np.float64(least(load(second, row))))
        if not lowest - lower[row] <= slack:
            for column in range(len(y)):
                value = _true_value(x[row], y[column], potentials[column], cost)
                if value < exact[column % WIDTH]:
                    exact[column % WIDTH] = value
                    blocks[column % WIDTH] = column // WIDTH
            lower[row] = least(load(exact, 0))
        keep_best(load(exact, 0), blocks, values, columns, row, len(y) - 1)
