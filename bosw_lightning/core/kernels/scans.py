"""Scans of all pairs of a transport problem: for each row, the columns whose cost plus price is least.

A scan keeps the best column of each of ``WIDTH`` lanes, and gives the best few of those, with the very best first.
"""

from typing import Any

import numpy as np

from .jit import entry, inlined
from .market import fit_planes, new_market, scan
from .vectors import (
    WIDTH,
    bits_of,
    by_lane,
    filled,
    greatest,
    least,
    load,
    lowest_bit,
    magnitude,
    store,
    total,
    where,
    with_lane,
)

_UNDERFLOW = 1e-34  # what a sum of products in float32 may lose, however small they are


@inlined
def _keep_best(lanes: Any, winners: np.ndarray, values: np.ndarray, columns: np.ndarray, row: int, last: int) -> None:
    """``winners`` has each lane's block. Of equal lanes, each row prefers another, so that ties spread out."""
    turn = row % WIDTH
    for rank in range(values.shape[1]):
        values[row, rank] = least(lanes)
        ties = ~bits_of(filled(values, values[row, rank]) < lanes) & ((1 << WIDTH) - 1)
        lane = (lowest_bit((ties | ties << WIDTH) >> turn) + turn) % WIDTH
        columns[row, rank] = min(np.int64(winners[lane]) * WIDTH + lane, last)
        lanes = with_lane(lanes, lane, np.inf)


@entry
def scan_points(x: np.ndarray, y: np.ndarray, prices: np.ndarray, p: float, scale: float, count: int) -> tuple:
    """A cost is ``(scale * distance ** 2) ** (p / 2)``. It is fastest for clouds in k-d order."""
    padded = np.full(len(y) + WIDTH, np.inf)
    for column in range(len(y)):
        padded[column] = prices[column]
    market = new_market(x, y, padded, p, scale)
    fit_planes(market)
    values = np.empty((len(x), count))
    columns = np.empty((len(x), count), np.int64)
    start = np.int64(0)
    for row in range(len(x)):
        scan(market, row, start, 0.0)
        lanes = load(market.costs, row) + by_lane(padded, market.candidates, row)
        _keep_best(lanes, market.candidates[row], values, columns, row, len(y) - 1)
        start = min(columns[row, 0] // WIDTH, max(len(y) // WIDTH - 1, 0))  # a full block, whose mean is finite
    return values, columns


@entry
def scan_rows(matrix: np.ndarray, prices: np.ndarray, scale: float, count: int) -> tuple:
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
            rest[column % WIDTH] = costs[column] * scale + prices[column]
        best = load(rest, 0)
        best_blocks = filled(winners, blocks)
        block = row // WIDTH % max(blocks, 1)  # rows start in different places, so that ties spread out
        for _ in range(blocks):
            found = load(costs, block) * scale + load(prices, block)
            best_blocks = where(found < best, block, best_blocks)
            best = min(found, best)
            block = block + 1 if block + 1 < blocks else 0
        store(winners, 0, best_blocks)
        _keep_best(best, winners, values, columns, row, m - 1)
    return values, columns


@entry
def scan_columns(matrix: np.ndarray, prices: np.ndarray, scale: float, count: int) -> tuple:
    """As ``scan_rows`` of the transposed matrix."""
    n, m = matrix.shape
    best = np.full((WIDTH, m), np.inf)
    best_blocks = np.zeros((WIDTH, m), np.int64)
    for lane in range(WIDTH):
        lane_best = best[lane]
        lane_blocks = best_blocks[lane]
        for row in range(lane, n, WIDTH):
            costs = matrix[row]
            price = prices[row]
            for column in range(m):
                found = costs[column] * scale + price
                lane_blocks[column] = row // WIDTH if found < lane_best[column] else lane_blocks[column]
                lane_best[column] = min(found, lane_best[column])

    values = np.empty((m, count))
    rows = np.empty((m, count), np.int64)
    lanes = np.empty(WIDTH)
    winners = np.empty(WIDTH, np.int64)
    for column in range(m):
        for lane in range(WIDTH):
            lanes[lane] = best[lane, column]
            winners[lane] = best_blocks[lane, column]
        _keep_best(load(lanes, 0), winners, values, rows, column, n - 1)
    return values, rows


@inlined
def _distance(first: np.ndarray, second: np.ndarray) -> float:
    square = 0.0
    for k in range(len(first)):
        gap = np.float64(first[k]) - np.float64(second[k])
        square += gap * gap
    return np.sqrt(square)


@entry
def distances_of_pairs(x: np.ndarray, y: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    distances = np.empty(len(rows))
    for pair in range(len(rows)):
        distances[pair] = _distance(x[rows[pair]], y[columns[pair]])
    return distances


@entry
def centred_in_float32(points: np.ndarray, centre: np.ndarray, factor: float) -> tuple:
    """``(points - centre) * factor``, and the squared length of each."""
    centred = np.empty(points.shape, np.float32)
    squares = np.empty(len(points))
    for point in range(len(points)):
        square = 0.0
        for k in range(len(centre)):
            offset = (points[point, k] - centre[k]) * factor
            centred[point, k] = offset
            square += offset * offset
        squares[point] = square
    return centred, squares


@entry
def least_squares_apart(
    products: np.ndarray, x_squares: np.ndarray, y_squares: np.ndarray, error: float, scale: float
) -> np.ndarray:
    """Lower bounds of the scaled squared distances, up to 1. The products are off by up to ``error`` of the squares."""
    squares = np.empty(products.shape)
    for row in range(len(x_squares)):
        for column in range(len(y_squares)):
            lengths = (x_squares[row] + y_squares[column]) * (1 - error) - _UNDERFLOW
            squares[row, column] = min(max(lengths - 2 * products[row, column], 0.0) * scale, 1.0)
    return squares


@entry
def largest_size(values: np.ndarray) -> float:
    """Infinite if any value is not finite."""
    largest = filled(values, 0)
    zeros = filled(values, 0)
    for block in range(len(values) // WIDTH):
        largest = max(magnitude(load(values, block)), largest)
        zeros = zeros + load(values, block) * 0
    found = greatest(largest) + total(zeros)
    for value in values[len(values) // WIDTH * WIDTH :]:
        found = max(found, abs(value)) + value * 0
    return found if found < np.inf else np.inf
