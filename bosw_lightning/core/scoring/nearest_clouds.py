"""Finds a cloud's nearest among many, with the answers of the full matrix of distances and a small part of its work.

Each pair has a lower and an upper bound. Likely pairs are tried first, and a pair is dropped, even in the middle of its
search, once its lower bound passes the best distance so far.
"""

import itertools
import math
from abc import ABC, abstractmethod

import numpy as np

from bosw_lightning.core.kernels.boxes import tree_of
from bosw_lightning.core.kernels.nearest import mean_square
from bosw_lightning.core.sphere.randomise import even_directions
from bosw_lightning.core.transport.point_costs import Cloud
from bosw_lightning.core.transport.problem import Problem
from bosw_lightning.core.transport.solve import solve

_DIRECTIONS = 64
_BINS = 64
_ROUGH = 0.02  # the tolerance of a first try


def _largest_mean_projection(directions: np.ndarray) -> float:
    """At least ``mean |θ·u|``, for every unit vector u. In 3-D that is largest at a vertex of the directions' sum."""
    if directions.shape[1] != 3:
        return math.sqrt(np.linalg.eigvalsh(directions.T @ directions / len(directions))[-1])
    first, second = np.array(list(itertools.combinations(range(len(directions)), 2))).T
    signs = np.sign(np.cross(directions[first], directions[second]) @ directions.T)
    signs[np.arange(len(signs)), first] = signs[np.arange(len(signs)), second] = 0
    faces = signs @ directions
    vertices = [faces + a * directions[first] + b * directions[second] for a in (-1, 1) for b in (-1, 1)]
    return float(np.linalg.norm(vertices, axis=2).max()) / len(directions)


def sliced_bounds(clouds: np.ndarray) -> np.ndarray:
    """(N, N): lower bounds of W_1 between clouds (N, n, d).

    W_1 is at least that of any slice, and at least their mean over the largest mean projection. Summing runs of sorted
    projections before they are compared can only lower it.
    """
    from scipy.spatial.distance import pdist, squareform

    count, n, dim = clouds.shape
    directions = even_directions(_DIRECTIONS, dim, 0)
    starts = np.unique(np.arange(_BINS) * n // _BINS)
    summed, largest = np.zeros((2, count * (count - 1) // 2))
    for direction in directions:
        runs = np.add.reduceat(np.sort(clouds @ direction), starts, axis=1) / n
        costs = pdist(runs, "cityblock")
        summed += costs
        np.maximum(largest, costs, out=largest)
    by_mean = summed / (len(directions) * _largest_mean_projection(directions))
    return squareform((np.maximum(largest, by_mean) - 1e-12).clip(0))


class Search(ABC):
    """Among clouds that measure about 1. ``guesses`` (N, N) orders the pairs. Threads may share one search."""

    def __init__(self, guesses: np.ndarray, lower: np.ndarray) -> None:
        self.guesses = guesses
        self.lower = lower
        self.upper = np.full_like(lower, np.inf)

    @abstractmethod
    def bounds(self, first: int, second: int, cutoff: float, exactly: bool) -> tuple[float, float]:
        """A lower and an upper bound. With ``exactly`` they are equal, unless the lower one is past ``cutoff``."""

    def _narrow(self, first: int, second: int, cutoff: float, exactly: bool) -> float:
        """Returns the upper bound."""
        lower = self.lower[first, second]
        upper = self.upper[first, second]
        if lower <= cutoff and (lower < upper if exactly else upper == np.inf):
            new_lower, new_upper = self.bounds(min(first, second), max(first, second), cutoff, exactly)
            lower = max(lower, new_lower)
            upper = min(upper, new_upper)
            self.lower[first, second] = self.lower[second, first] = lower
            self.upper[first, second] = self.upper[second, first] = upper
        return upper

    def nearest(self, cloud: int, among: np.ndarray) -> tuple[float, int]:
        """The distance and the index; of several that are equally near, the first."""
        best = self.upper[cloud, among].min()
        for other in among[self.guesses[cloud, among].argsort()]:
            best = min(best, self._narrow(cloud, other, best, exactly=False))
        closest = [(np.inf, -1)]
        for other in among[self.upper[cloud, among].argsort()]:
            closest.append((self._narrow(cloud, other, best, exactly=True), other))
            best = min(best, closest[-1][0])
        return min(closest)

    def has_nearer(self, cloud: int, among: np.ndarray, distance: float) -> bool:
        among = among[np.lexsort((self.guesses[cloud, among], self.upper[cloud, among] >= distance))]
        return any(
            self._narrow(cloud, other, distance, exactly) < distance for exactly in (False, True) for other in among
        )


class ChamferSearch(Search):
    """By ``cd_l2``."""

    def __init__(self, clouds: list[np.ndarray], guesses: np.ndarray) -> None:
        super().__init__(guesses, np.zeros_like(guesses))
        self.trees = [tree_of(cloud) for cloud in clouds]

    def bounds(self, first: int, second: int, cutoff: float, exactly: bool) -> tuple[float, float]:
        distance = mean_square(self.trees[first], self.trees[second], cutoff)
        if distance <= cutoff:
            distance += mean_square(self.trees[second], self.trees[first], cutoff * (1 + 1e-9) - distance)
        return distance, distance if distance <= cutoff else np.inf


class TransportSearch(Search):
    """By W_1, among clouds of one size."""

    def __init__(self, clouds: np.ndarray, lower: np.ndarray) -> None:
        super().__init__(lower, lower.copy())
        self.clouds = list(map(Cloud, clouds))
        self.masses = np.ones(clouds.shape[1])

    def bounds(self, first: int, second: int, cutoff: float, exactly: bool) -> tuple[float, float]:
        problem = Problem(self.clouds[first], self.clouds[second], self.masses, self.masses)
        solution = solve(problem, 0.0 if exactly else _ROUGH, cutoff)
        is_settled = exactly and solution.lower_bound <= cutoff
        return solution.distance if is_settled else solution.lower_bound, solution.distance
