"""Scans that look at every arc, in a matrix or to a small cloud.

A scan gives each row the columns whose cost less their potential is least.

Every scan keeps the best column of each of ``WIDTH`` lanes, and gives the best few of those, with the very best first.
"""

from typing import Any

import numpy as np

from .blocks import squares_to
from .jit import entry, inlined
from .powers import Power, cost_of
from .vectors import WIDTH, bits_of, filled, least, load, lowest_bit, store, where, with_lane


@inlined
def keep_best(lanes: Any, winners: np.ndarray, values: np.ndarray, columns: np.ndarray, row: int, last: int) -> None:
    """``winners`` has each lane's block. Of equal lanes, each row prefers another, so that ties spread out."""
    turn = row % WIDTH
    for rank in range(values.shape[1]):
        values[row, rank] = least(lanes)
        ties = ~bits_of(filled(values, values[row, rank]) < lanes) & ((1 << WIDTH) - 1)
        lane = (lowest_bit((ties | ties << WIDTH) >> turn) + turn) % WIDTH
        columns[row, rank] = min(np.int64(winners[lane]) * WIDTH + lane, last)
        lanes = with_lane(lanes, lane, np.inf)


@entry
def scan_rows(matrix: np.ndarray, potentials: np.ndarray, scale: float, count: int) -> tuple:
    """A cost is ``scale * matrix[row, column]``."""
    n, m = matrix.shape
    blocks = m // WIDTH
    values = np.empty((n, count))
    columns = np.empty((n, count), np.int64)
    winners = np.empty(WIDTH, np.int64)
    rest = np.full(WIDTH, np.inf)
    for row in range(n):
        costs = matrix[row]
        for column in range(blocks * WIDTH, m):
            rest[column % WIDTH] = costs[column] * scale - potentials[column]
        best = load(rest, 0)
        best_blocks = filled(winners, blocks)
        block = row // WIDTH % max(blocks, 1)  # rows start in different places, so that ties spread out
        for _ in range(blocks):
            reduced = load(costs, block) * scale - load(potentials, block)
            best_blocks = where(reduced < best, block, best_blocks)
            best = min(reduced, best)
            block = block + 1 if block + 1 < blocks else 0
        store(winners, 0, best_blocks)
        keep_best(best, winners, values, columns, row, m - 1)
    return values, columns


@entry
def scan_blocks(x: np.ndarray, blocks: np.ndarray, potentials: np.ndarray, cost: Power, count: int) -> tuple:
    """The columns are a cloud in blocks."""
    values = np.empty((len(x), count))
    columns = np.empty((len(x), count), np.int64)
    winners = np.empty(WIDTH, np.int64)
    padded = np.empty(len(blocks) * WIDTH)
    for column in range(len(padded)):
        padded[column] = potentials[column] if column < len(potentials) else -np.inf
    for row in range(len(x)):
        best = filled(padded, np.inf)
        best_blocks = filled(winners, 0)
        block = row // WIDTH % len(blocks)
        for _ in range(len(blocks)):
            reduced = cost_of(squares_to(x, row, blocks, block), cost) - load(padded, block)
            best_blocks = where(reduced < best, block, best_blocks)
            best = min(reduced, best)
            block = block + 1 if block + 1 < len(blocks) else 0
        store(winners, 0, best_blocks)
        keep_best(best, winners, values, columns, row, len(potentials) - 1)
    return values, columns


@entry
def scan_columns(matrix: np.ndarray, potentials: np.ndarray, scale: float, count: int) -> tuple:
    """As ``scan_rows`` of the transposed matrix."""
    n, m = matrix.shape
    best = np.full((WIDTH, m), np.inf)
    best_blocks = np.zeros((WIDTH, m), np.int64)
    for lane in range(WIDTH):
        lane_best = best[lane]
        lane_blocks = best_blocks[lane]
        for row in range(lane, n, WIDTH):
            costs = matrix[row]
            potential = potentials[row]
            for column in range(m):
                reduced = costs[column] * scale - potential
                lane_blocks[column] = row // WIDTH if reduced < lane_best[column] else lane_blocks[column]
                lane_best[column] = min(reduced, lane_best[column])

    values = np.empty((m, count))
    rows = np.empty((m, count), np.int64)
    lanes = np.empty(WIDTH)
    winners = np.empty(WIDTH, np.int64)
    for column in range(m):
        for lane in range(WIDTH):
            lanes[lane] = best[lane, column]
            winners[lane] = best_blocks[lane, column]
        keep_best(load(lanes, 0), winners, values, rows, column, n - 1)
    return values, rows
