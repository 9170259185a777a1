"""Slice costs of projections that are already sorted: between large clouds, many clouds, or many labellings."""

import numpy as np

from .jit import entry
from .vectors import filled, load, magnitude, power, store, total


@entry
def add_costs(projections: np.ndarray, others: np.ndarray, starts: np.ndarray, p: float, totals: np.ndarray) -> None:
    """Add to ``totals[k]`` all lanes' costs from ``projections`` to ``others[starts[k] : starts[k + 1]]``.

    With n and m points, each has a mass of m or of n, so the masses between their quantiles are whole numbers.
    """
    n = len(projections)
    least_gap = 1e-300 ** (1 / p)
    for k in range(len(totals)):
        m = starts[k + 1] - starts[k]
        costs = filled(projections, 0)
        i = 0
        j = starts[k]
        own_end = m
        other_end = n
        done = 0
        while i < n:
            gaps = magnitude(load(projections, i) - load(others, j))
            end = min(own_end, other_end)
            if p == 2:
                gaps = gaps * gaps
            elif p != 1:
                gaps = power(min(max(gaps, least_gap), 1 / least_gap), p)
            costs = costs + gaps * ((end - done) / (n * m))
            done = end
            own_moves = own_end == end
            other_moves = other_end == end
            i = i + own_moves
            own_end = own_end + m * own_moves
            j = j + other_moves
            other_end = other_end + n * other_moves
        totals[k] += total(costs)


@entry
def labelled_costs(masses: np.ndarray, orders: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """For each lane of signed ``masses`` (n, WIDTH): the area between two distribution functions, over all slices."""
    areas = filled(masses, 0)
    out = np.empty(masses.shape[1])
    for direction in range(len(orders)):
        lead = filled(masses, 0)
        for rank in range(gaps.shape[1]):
            lead = lead + load(masses, orders[direction, rank])
            areas = areas + magnitude(lead) * gaps[direction, rank]
    store(out, 0, areas)
    return out


@entry
def match_lines(x: tuple, y: tuple, scale: float, p: float) -> float:
    """One direction's cost; with an infinite p, its largest gap.

    A side has its sorted values, the mass up to each as a share of 1, and room for the slope of each.
    """
    x_values, x_ends, x_slopes = x
    y_values, y_ends, y_slopes = y
    cost = done = 0.0
    i = j = 0
    while i < len(x_values) and j < len(y_values):
        end = min(x_ends[i], y_ends[j])
        gap = np.float64(x_values[i] - y_values[j]) * scale if end > done else 0.0
        if p == np.inf:
            cost = max(cost, abs(gap))
        else:
            slope = (end - done) * (gap if p == 2 else np.sign(gap) * abs(gap) ** (p - 1))
            cost += slope * gap
            x_slopes[i] += slope
            y_slopes[j] += slope
        done = end
        i += x_ends[i] == end
        j += y_ends[j] == end
    return cost
