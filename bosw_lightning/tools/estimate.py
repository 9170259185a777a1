"""One sliced Wasserstein distance, with an error bar."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._support.errors import BoswError, require_count
from ..directions import Selector, build_selector, directions_for, is_unbiased, most_accurate, selection
from ..directions.randomise import Draws
from ..ops import as_pair, slice_costs

REPEATS = 16  # enough that ±1.96 standard errors is close to a 95% interval; the exact factor is 2.13


class Estimate(NamedTuple):
    value: float
    standard_error: float | None


def single_pair(x: Any, y: Any) -> tuple[Tensor, Tensor]:
    """Two finite clouds without a batch, detached, in float64 on the CPU."""
    x, y = (cloud.detach().cpu().double() for cloud in as_pair(x, y)[:2])
    if x.ndim != 2 or y.ndim != 2:
        raise BoswError(f"give one pair of clouds (points, d), not a batch: {tuple(x.shape)} and {tuple(y.shape)}.")
    if not (x.isfinite().all() and y.isfinite().all()):
        raise BoswError("the clouds hold NaN or infinity. Drop those points.")
    return x, y


def estimate_distance(
    x: Tensor,
    y: Tensor,
    selector: str | Selector | None = None,
    n_projections: int = 100,
    p: float = 2.0,
    seed: int = 0,
) -> Estimate:
    """``SW_p`` between clouds ``(n, d)`` and ``(m, d)``, and its standard error.

    An unbiased selector is drawn 16 times, with ``n_projections`` directions each. The value comes from the mean of
    those, and the error from their spread: ``value ± 2.13 * standard_error`` is a 95% interval. A fixed or biased
    selector is evaluated once and has no standard error. The default is the most accurate one for the dimension.

    >>> x = torch.rand(500, 3)
    >>> value, standard_error = estimate_distance(x, x + torch.tensor([3.0, 0.0, 0.0]))
    >>> round(value**2, 3), standard_error < 1e-3
    (3.0, True)
    """
    require_count("n_projections", n_projections, most=1_000_000)
    require_count("seed", seed, 0)
    x, y = single_pair(x, y)
    dim = x.shape[1]
    # In this unit, powers of huge or tiny gaps stay in range.
    unit = float(max((cloud - y[0]).abs().max() for cloud in (x, y))) or 1.0
    x, y = (x - y[0]) / unit, (y - y[0]) / unit
    chosen = build_selector(most_accurate(n_projections, dim) if selector is None else selector)

    def costs(directions: Tensor) -> Tensor:
        return slice_costs(x, y, directions, p)

    selected = selection(chosen, costs, n_projections, dim, seed)
    if not is_unbiased(chosen):
        return Estimate(unit * float(costs(selected).mean()) ** (1 / p), None)
    means = torch.stack(
        [costs(directions_for(chosen, selected, Draws((seed, i), 1))[0]).mean() for i in range(REPEATS)]
    )
    mean, error = float(means.mean()), float(means.std()) / math.sqrt(REPEATS)
    value = unit * mean ** (1 / p)
    return Estimate(value, value * error / (p * mean) if mean > 0 else 0.0)
