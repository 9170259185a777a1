"""The sliced Wasserstein distance, with an error bar."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bosw_lightning.core.arguments import batch_shape
from bosw_lightning.core.errors import require_count, require_number
from bosw_lightning.core.sphere.randomise import Draws
from bosw_lightning.nn.directions import Selector, build_selector, directions_for, is_unbiased, most_accurate, selection
from bosw_lightning.nn.directions.fixed import fixed_directions
from bosw_lightning.nn.ops import Clouds, Pair, as_pair, pair_costs, pair_distance
from bosw_lightning.nn.ops.moments import covariance_of, mean_of

from .control_variates import Moments, controlled_means
from .inputs import each_pair, in_own_unit

DRAWS = 16  # so a 95% interval is ± 2.13 standard errors, by Student's t
_FEWER_DRAWS = 8
_WIDER = 2.365 / 2.131  # with half as many draws, the error is scaled so that 2.13 still holds
_WARPED_DIM = 4
_WARP = 0.15
_THINNEST = 1e-3
_CONTROLLED_DIM = 2048


class Estimate(NamedTuple):
    """Floats for one pair, and tensors for a batch."""

    value: Any
    standard_error: Any


def _standardised(pair: Pair) -> Pair:
    """Each coordinate gets a deviation of 1, over both clouds together."""
    spans = torch.cat(pair[:2]).sub(pair.y[0]).abs().amax(0)
    x, y = ((cloud - pair.y[0]) / spans.where(spans > 0, 1) for cloud in pair[:2])
    centre = (mean_of(x, pair.x_weights) + mean_of(y, pair.y_weights)) / 2
    variances = mean_of((x - centre).square(), pair.x_weights) + mean_of((y - centre).square(), pair.y_weights)
    deviations = (variances / 2).sqrt()
    deviations = deviations.where(deviations > 0, 1)
    return pair._replace(x=x / deviations, y=y / deviations)


def _draws(chosen: Selector, selected: Tensor, count: int, seed: int, like: Tensor) -> list[Tensor]:
    return [directions_for(chosen, selected, Draws((seed, draw), 1))[0].to(like.device) for draw in range(count)]


def _warped_means(pair: Pair, draws: list[Tensor], spread: Tensor, p: float) -> Tensor:
    """Crowds the directions where the clouds are thin, since the cost changes fastest there.

    The weights undo the bias.
    """
    variances, axes = torch.linalg.eigh(spread)
    stretches = (variances / variances[-1]).nan_to_num(1, 1, 1).clamp(min=_THINNEST) ** -_WARP
    warped = torch.stack(draws) * stretches @ axes.T
    lengths = warped.norm(dim=2)
    costs = pair_costs(pair, (warped / lengths[..., None]).flatten(0, 1), p).view_as(lengths)
    return (costs * stretches.prod() / lengths ** len(spread)).mean(1)


def _best_means(pair: Pair, count: int, p: float, seed: int) -> Tensor:
    """Independent, unbiased estimates of the mean cost, from ``DRAWS * count`` slices in all."""
    dim = pair.x.shape[1]
    known = 0.0
    x_mean = mean_of(pair.x, pair.x_weights)
    y_mean = mean_of(pair.y, pair.y_weights)
    centred = pair._replace(x=pair.x - x_mean, y=pair.y - y_mean)
    if p == 2:  # the means' share is known exactly
        pair = centred
        known = float((x_mean - y_mean).square().sum()) / dim
    # In few dimensions a design's error falls much faster than 1 / sqrt(L), so fewer and larger draws are better.
    repeats, count = (_FEWER_DRAWS, 2 * count) if dim <= _WARPED_DIM and count <= 1000 else (DRAWS, count)
    chosen = build_selector(most_accurate(count, dim))
    draws = _draws(chosen, selection(chosen, torch.zeros_like, count, dim, seed), repeats, seed, pair.x)
    is_controlled = p == 2 and count >= 8 and dim <= _CONTROLLED_DIM
    if dim <= _WARPED_DIM or is_controlled:
        covariances = covariance_of(centred.x, pair.x_weights), covariance_of(centred.y, pair.y_weights)
    if dim <= _WARPED_DIM:
        return known + _warped_means(pair, draws, covariances[0] + covariances[1], p)
    costs = torch.stack([pair_costs(pair, directions, p) for directions in draws])
    if is_controlled:
        means = controlled_means(costs, draws, Moments(*covariances), 20 if dim <= 512 else 4, seed)
        if means.mean() > 0:
            return known + means
    return known + costs.mean(1)


def _estimate(pair: Pair, selector: str | Selector | None, count: int, p: float, seed: int) -> Estimate:
    pair, unit = in_own_unit(pair)
    if p > 2:  # in the unit of the distance itself, so that high powers of small gaps do not vanish
        size = float(pair_distance(pair, fixed_directions(16, pair.x, seed), p)[0]) or 1.0
        pair = pair._replace(x=pair.x / size, y=pair.y / size)
        unit = unit * size
    if selector is None:
        means = _best_means(pair, count, p, seed)
    else:

        def costs(directions: Tensor) -> Tensor:
            return pair_costs(pair, directions, p).cpu()

        chosen = build_selector(selector)
        selected = selection(chosen, costs, count, pair.x.shape[1], seed)
        if not is_unbiased(chosen):
            return Estimate(unit * float(costs(selected).mean()) ** (1 / p), None)
        means = torch.stack([costs(directions).mean() for directions in _draws(chosen, selected, DRAWS, seed, pair.x)])
    mean = float(means.mean())
    error = float(means.std()) / math.sqrt(len(means)) * (1 if len(means) == DRAWS else _WIDER)
    value = unit * mean ** (1 / p)
    return Estimate(value, value * error / (p * mean) if mean > 0 else 0.0)


def estimate_distance(
    x: Clouds,
    y: Clouds,
    selector: str | Selector | None = None,
    n_projections: int = 100,
    p: float = 2.0,
    seed: int = 0,
    *,
    x_weights: Clouds | None = None,
    y_weights: Clouds | None = None,
    standardise: bool = False,
) -> Estimate:
    """``SW_p`` between clouds ``(..., n, d)`` and ``(..., m, d)``, and its standard error. It has no gradient.

    It slices ``16 * n_projections`` times, in independent draws. The value comes from their mean, and the error from
    their spread: ``value ± 2.13 * standard_error`` is a 95% interval. Without a ``selector`` it uses the most accurate
    method that we have. A fixed or biased selector is evaluated once, and has no standard error. With ``standardise``,
    each coordinate is first divided by its deviation, for columns of unequal scale.

    >>> x = torch.rand(500, 3)
    >>> value, standard_error = estimate_distance(x, x + torch.tensor([3.0, 0.0, 0.0]))
    >>> round(value**2, 3), standard_error < 1e-3
    (3.0, True)
    """
    require_count("n_projections", n_projections, most=1_000_000)
    require_number("p", p, 1)
    require_count("seed", seed, 0)
    pairs = as_pair(x, y, x_weights, y_weights)
    estimates = [
        _estimate(_standardised(pair) if standardise else pair, selector, n_projections, p, seed)
        for pair in each_pair(pairs)
    ]
    if not (batch := batch_shape(pairs)):
        return estimates[0]
    columns = [[each[field] for each in estimates] for field in range(2)]
    return Estimate(
        *(None if None in column else torch.tensor(column, dtype=torch.float64).view(batch) for column in columns)
    )
