"""``focus``: lean an axial design towards the directions where the last step found the cost to be high."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bosw_lightning.core.sphere import designs, randomise

from .selector import Costs, Selector, draws_from

_FLOOR = 0.01  # of the largest eigenvalue, so that no direction is ever shut out
_FULL = 1e-1  # the share of the peak cost at which the lean is still full
_NONE = 1e-3  # and the one at which it is gone


def fit_quadratic(directions: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The symmetric M for which θᵀMθ best fits the costs. With too few costs, the one nearest to isotropic."""
    count, dim = directions.shape
    mean = costs.mean()
    if dim * dim <= count:
        features = (directions[:, :, None] * directions[:, None, :]).reshape(count, -1)
        gram = features.T @ features
        right = features.T @ (costs - mean)
        bend = np.linalg.solve(gram + 1e-6 * np.eye(dim * dim), right).reshape(dim, dim)
    else:
        gram = (directions @ directions.T) ** 2
        bend = directions.T * np.linalg.solve(gram + 1e-6 * np.eye(count), costs - mean) @ directions
    return mean * np.eye(dim) + bend


class Focus(Selector):
    """Maps a freshly rotated axial design by θ → M^k θ. It evaluates no extra slices.

    k falls from 1 to 0 as the mean cost falls from its peak, so the end of a run is unbiased, whatever its length.
    """

    def __init__(self) -> None:
        self.shape: Tensor | None = None
        self.peak = self.latest = 0.0

    def observe(self, directions: Tensor, costs: Tensor) -> None:
        values = costs.double().numpy()
        mean = float(values.mean())
        if math.isfinite(mean) and mean > 0:
            self.peak = max(self.peak, mean)
            self.latest = mean
            self.shape = torch.from_numpy(fit_quadratic(directions.double().numpy(), values / mean))

    def select(self, costs: Costs, *, n_projections: int, dim: int, generator: torch.Generator, **_: Any) -> Tensor:
        design = randomise.rotate(designs.axial(n_projections, dim), draws_from(generator))[0]
        if self.shape is not None and len(self.shape) == dim:
            k = min(max(math.log(self.latest / self.peak / _NONE) / math.log(_FULL / _NONE), 0), 1)
            scales, axes = np.linalg.eigh(self.shape.numpy())
            design = design @ axes * np.maximum(scales / scales[-1], _FLOOR) ** k @ axes.T
        return torch.from_numpy(designs.normalise(design))
