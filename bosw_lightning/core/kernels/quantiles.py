"""Slice costs of projections that are already sorted: between many clouds, or under many labellings."""

import numpy as np

from .jit import entry
from .vectors import filled, load, magnitude, power, store, total


@entry
def add_costs(own: np.ndarray, others: np.ndarray, starts: np.ndarray, p: float, totals: np.ndarray) -> None:
    """Add to ``totals[k]`` the costs, summed over the lanes, from ``own`` to ``others[starts[k] : starts[k + 1]]``.

    With n and m points, each has a mass of m or of n, so the pieces between their quantiles are whole numbers.
    """
    n, least_gap = len(own), 1e-300 ** (1 / p)
    for k in range(len(totals)):
        m, costs = starts[k + 1] - starts[k], filled(own, 0)
        i, j, own_end, other_end, done = 0, starts[k], m, n, 0
        while i < n:
            gaps, end = magnitude(load(own, i) - load(others, j)), min(own_end, other_end)
            if p == 2:
                gaps = gaps * gaps
            elif p != 1:
                gaps = power(min(max(gaps, least_gap), 1 / least_gap), p)
            costs, done = costs + gaps * ((end - done) / (n * m)), end
            own_moves, other_moves = own_end == end, other_end == end
            i, own_end = i + own_moves, own_end + m * own_moves
            j, other_end = j + other_moves, other_end + n * other_moves
        totals[k] += total(costs)


@entry
def labelled_costs(masses: np.ndarray, orders: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """For each lane of signed ``masses`` (n, WIDTH): the area between two distribution functions, over all slices."""
    areas, found = filled(masses, 0), np.empty(masses.shape[1])
    for direction in range(len(orders)):
        lead = filled(masses, 0)
        for rank in range(gaps.shape[1]):
            lead = lead + load(masses, orders[direction, rank])
            areas = areas + magnitude(lead) * gaps[direction, rank]
    store(found, 0, areas)
    return found
