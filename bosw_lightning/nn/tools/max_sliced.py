"""The one direction along which two clouds differ most."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from bosw_lightning.core.arguments import batch_shape
from bosw_lightning.core.errors import require_count, require_number
from bosw_lightning.nn.directions.fixed import fixed_directions
from bosw_lightning.nn.ops import Clouds, Pair, as_pair, pair_costs, pair_distance
from bosw_lightning.nn.ops.moments import mean_of

from .inputs import each_pair, in_own_unit

_DESIGN = 128
_STARTS = 5
_STEPS = 200


class MaxSliced(NamedTuple):
    value: Tensor
    direction: Tensor


def _starts(pair: Pair, p: float, seed: int) -> Tensor:
    """The best of a design, the difference of the means, and where the variances differ most."""
    design = fixed_directions(_DESIGN, pair.x, seed)
    best = design[pair_costs(pair, design, p).topk(_STARTS).indices]
    means = mean_of(pair.x, pair.x_weights), mean_of(pair.y, pair.y_weights)
    x = pair.x - means[0]
    y = pair.y - means[1]
    spread = best[:2]
    for _ in range(30):  # power iteration on the difference of the covariances
        spread = normalize(spread @ x.T @ x / len(x) - spread @ y.T @ y / len(y), dim=1, eps=1e-300)
    starts = torch.cat([best, normalize(means[0] - means[1], dim=1, eps=1e-300), spread])
    return starts[starts.norm(dim=1) > 0.5]


def _ascend(pair: Pair, directions: Tensor, p: float) -> Tensor:
    """Each start turns uphill by an angle that grows after a success and shrinks after a failure."""

    def height_and_slope(direction: Tensor) -> tuple[Tensor, Tensor]:
        costs = pair_costs(pair, direction.requires_grad_(), p)
        (slope,) = torch.autograd.grad(costs.sum(), direction)
        direction = direction.detach()
        return costs.detach(), normalize(
            slope - direction * (slope * direction).sum(1, keepdim=True), dim=1, eps=1e-300
        )

    heights, slopes = height_and_slope(directions.clone())
    angles = torch.full_like(directions[:, :1], 0.3)
    for _ in range(_STEPS):
        trial = normalize(directions + angles * slopes, dim=1)
        new_heights, new_slopes = height_and_slope(trial.clone())
        is_better = (new_heights > heights)[:, None]
        directions = trial.where(is_better, directions)
        slopes = new_slopes.where(is_better, slopes)
        heights = torch.maximum(heights, new_heights)
        angles = (angles * torch.where(is_better, 1.3, 0.5)).clamp(max=1)
        if angles.max() < 1e-4:
            break
    return directions[heights.argmax()]


def max_sliced_wasserstein(
    x: Clouds,
    y: Clouds,
    *,
    p: float = 2.0,
    seed: int = 0,
    x_weights: Clouds | None = None,
    y_weights: Clouds | None = None,
) -> MaxSliced:
    """``max over θ of W_p(x·θ, y·θ)``, of shape ``(...)``, and that direction ``(..., d)``.

    It climbs from several starts, so the value is a lower bound. Gradients reach the clouds through the value. Where
    there are few points for the dimension, even two samples of one distribution differ much along some direction.

    >>> x = torch.rand(100, 2)
    >>> value, direction = max_sliced_wasserstein(x, x + torch.tensor([3.0, 4.0]))
    >>> round(float(value), 3), direction.abs().round(decimals=3)
    (5.0, tensor([0.6000, 0.8000]))
    """
    require_number("p", p, 1)
    require_count("seed", seed, 0)
    pairs = as_pair(x, y, x_weights, y_weights)
    maxima = []
    with torch.inference_mode(False), torch.enable_grad():
        for pair in each_pair(pairs):
            scaled = in_own_unit(Pair(*(part if part is None else part.clone() for part in pair)))[0]  # type: ignore[arg-type]
            maxima.append(_ascend(scaled, _starts(scaled, p, seed), p))
    direction = torch.stack(maxima).to(pairs.x) if maxima else pairs.x.new_empty(0)
    direction = direction.view(*batch_shape(pairs), pairs.x.shape[-1])
    value, _ = pair_distance(pairs, direction[..., None, :], p)
    return MaxSliced(value, direction)
