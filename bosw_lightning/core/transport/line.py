"""Transport on a line, where it is best to keep the order."""

import numpy as np

from .certificate import check_on_line
from .solution import Arcs, Potentials, Solution


def staircase(a: np.ndarray, b: np.ndarray) -> Arcs:
    """The plan that keeps both orders. Each arc shares a node with the one before."""
    row_ends = a.cumsum()
    ends = np.concatenate([row_ends[:-1], b.cumsum()[:-1]])
    order = ends.argsort(kind="stable")
    rows = np.append(0, np.cumsum(order < len(a) - 1))
    columns = np.arange(len(rows)) - rows
    return Arcs(rows, columns, np.diff(ends[order], prepend=0, append=row_ends[-1]).clip(0))


def solve_on_line(x: np.ndarray, y: np.ndarray, a: np.ndarray, b: np.ndarray, p: float) -> Solution:
    x_order = x.argsort()
    y_order = y.argsort()
    steps = staircase(a[x_order], b[y_order])
    rows = x_order[steps.rows]
    columns = y_order[steps.columns]
    lengths = np.abs(x[rows] - y[columns])
    unit = lengths.max() or 1.0
    costs = (lengths / unit) ** p
    g = np.zeros(len(y))
    g[columns[1:]] = (np.diff(costs) * (columns[1:] != columns[:-1])).cumsum()
    f = np.empty(len(x))
    f[rows] = costs - g[columns]
    return check_on_line(x, y, a, b, p, Arcs(rows, columns, steps.mass).as_shares(a, b), Potentials(f, g, unit))
