"""Lengths of arcs between clouds in any dimension: exactly for some, and as lower bounds from products for all."""

import numpy as np

from .jit import entry, inlined
from .vectors import WIDTH, filled, greatest, load, magnitude, total

UNDERFLOW = 1e-34  # what a sum of products in float32 may lose, however small they are
_FARTHEST = 1e15  # a coordinate whose square still fits float32. Clipping to it only shortens arcs.


@inlined
def squared_length(first: np.ndarray, second: np.ndarray) -> float:
    square = 0.0
    for k in range(len(first)):
        gap = np.float64(first[k]) - np.float64(second[k])
        square += gap * gap
    return square


@entry
def arc_lengths(x: np.ndarray, y: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    lengths = np.empty(len(rows))
    for arc in range(len(rows)):
        lengths[arc] = np.sqrt(squared_length(x[rows[arc]], y[columns[arc]]))
    return lengths


@entry
def centred_in_float32(points: np.ndarray, centre: np.ndarray, factor: float) -> tuple:
    """``(points - centre) * factor``, and the squared length of each."""
    centred = np.empty(points.shape, np.float32)
    squares = np.empty(len(points))
    for point in range(len(points)):
        square = 0.0
        for k in range(len(centre)):
            offset = min(max((points[point, k] - centre[k]) * factor, -_FARTHEST), _FARTHEST)
            centred[point, k] = offset
            square += offset * offset
        squares[point] = square
    return centred, squares


@entry
def least_squares_apart(products: np.ndarray, x_squares: np.ndarray, y_squares: np.ndarray, error: float) -> np.ndarray:
    """Lower bounds of the squared distances, up to 1. The products are off by up to ``error`` of the squares."""
    squares = np.empty(products.shape)
    for row in range(len(x_squares)):
        for column in range(len(y_squares)):
            lengths = (x_squares[row] + y_squares[column]) * (1 - error) - UNDERFLOW
            squares[row, column] = min(max(lengths - 2 * products[row, column], 0.0), 1.0)
    return squares


@entry
def largest_size(points: np.ndarray) -> float:
    """The largest coordinate of a cloud. It is infinite if any is not finite."""
    largest = filled(points, 0)
    zeros = filled(points, 0)
    for block in range(points.size // WIDTH):
        largest = max(magnitude(load(points, block)), largest)
        zeros = zeros + load(points, block) * 0
    size = np.float64(greatest(largest) + total(zeros))
    for index in range(points.size // WIDTH * WIDTH, points.size):
        value = points[index // points.shape[1], index % points.shape[1]]
        size = max(size, abs(value)) + value * 0
    return size if size < np.inf else np.inf
