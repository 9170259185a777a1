"""Transport on a line, where it is best to keep the order."""

import numpy as np

from .solution import Solution, is_more_than_rounding, power_mean


def staircase(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and masses of the plan that keeps both orders. Each piece shares a node with the one before."""
    row_ends = a.cumsum()
    ends = np.concatenate([row_ends[:-1], b.cumsum()[:-1]])
    order = ends.argsort(kind="stable")
    rows = np.append(0, np.cumsum(order < len(a) - 1))
    columns = np.arange(len(rows)) - rows
    return rows, columns, np.diff(ends[order], prepend=0, append=row_ends[-1]).clip(0)


def solve_on_line(x: np.ndarray, y: np.ndarray, a: np.ndarray, b: np.ndarray, p: float) -> Solution:
    x_order = x.argsort()
    y_order = y.argsort()
    rows, columns, mass = staircase(a[x_order], b[y_order])
    rows = x_order[rows]
    columns = y_order[columns]
    lengths = np.abs(x[rows] - y[columns])

    unit = lengths.max() or 1.0
    steps = np.diff((lengths / unit) ** p) * (columns[1:] != columns[:-1])
    prices = np.zeros(len(y))
    prices[columns[1:]] = -steps.cumsum()

    is_real = is_more_than_rounding(mass, a[rows], b[columns], a.sum())
    shares = mass[is_real] / a.sum()
    distance = power_mean(lengths[is_real], shares, p)
    return Solution(rows[is_real], columns[is_real], shares, distance, distance, prices, unit)
