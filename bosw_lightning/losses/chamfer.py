"""The Chamfer distance, alone and joined with the sliced one."""

from typing import Any

import torch
from torch import Tensor

from .._support.errors import require_count, require_number
from ..directions import Selector
from ..ops import Pair
from ..ops.clouds import batch_shape, flat, flattened
from ..ops.moments import mean_of, power_mean, root
from ..ops.neighbours import pair_chamfer
from ..ops.precision import exact_matmul, without_autocast
from ..ops.scaling import SliceInput, solve_scaled, unit_of
from .base import CloudLoss
from .sliced import SlicedWassersteinLoss

_MOMENTUM, _RIDGE = 0.6, 0.1


class ChamferLoss(CloudLoss):
    """:func:`chamfer_distance` as a module. It is called as :class:`SlicedWassersteinLoss` is.

    Args:
        reduction: ``"mean"``, ``"sum"`` or ``"none"``, over the batch.
        squared: Without it, the distances to the nearest points are not squared, which gives twice ``cd_l1``. Where
            the target is uncertain, that favours one likely surface over a blur between several.
    """

    def __init__(self, reduction: str = "mean", *, squared: bool = True) -> None:
        super().__init__(reduction)
        self.squared = squared

    def distances(self, pair: Pair, step: int | None) -> Tensor:
        return pair_chamfer(pair, self.squared)


class SlicedChamferLoss(SlicedWassersteinLoss):
    """``sqrt(Chamfer) + weight * T``. Chamfer pulls points onto the surface, and T spreads them evenly over it.

    T stands in for the earth mover's distance, at the cost of sorting. A detached copy of x is moved towards y in a few
    steps, each of which matches the clouds along its share of the directions. T is the mean distance, of order p, from
    x to that copy. It pulls on x alone; y gets its gradient from the Chamfer term.

    Args:
        weight: Of T. More gives a lower W2, and less a lower Chamfer distance.
        iterations: The steps of the copy. With 0, T is plain SW, which pulls on both clouds.

    The other arguments are :class:`SlicedWassersteinLoss`'s.
    """

    def __init__(
        self,
        selector: str | Selector = "axial",
        n_projections: int = 32,
        p: float = 2.0,
        seed: int = 0,
        reduction: str = "mean",
        *,
        weight: float = 0.3,
        iterations: int = 4,
        selector_options: dict[str, Any] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(selector, n_projections, p, seed, reduction, selector_options=selector_options, **options)
        require_number("weight", weight, 0)
        require_count("iterations", iterations, 0)
        self.weight, self.iterations = float(weight), iterations

    def distances(self, pair: Pair, step: int | None) -> Tensor:
        batch = batch_shape(pair)
        x, y, wx, wy = flattened(pair, batch)
        unit = unit_of(x.detach(), y.detach(), wx, wy)  # squares stay in range in it
        scaled = Pair(x / unit[:, None, None], y / unit[:, None, None], wx, wy)
        chamfer = (unit * root(pair_chamfer(scaled))).reshape(batch)
        if not self.iterations:
            return chamfer + self.weight * super().distances(pair, step)
        return chamfer + self.weight * (unit * self._iterated(pair, scaled, unit, step)).reshape(batch)

    @torch.compiler.disable
    def _iterated(self, pair: Pair, scaled: Pair, unit: Tensor, step: int | None) -> Tensor:
        directions, batch = self.choose_directions(pair, step), batch_shape(pair)
        thetas = flat(directions, batch, 2, shared=True)
        x, y, wx, wy = scaled
        x = x if wx is None else x.where(wx[..., None] > 0, 0)
        shares = x.new_full((1, x.shape[1]), 1 / x.shape[1]) if wx is None else wx / wx.sum(1, keepdim=True)
        count, velocity = min(self.iterations, thetas.shape[1]), torch.zeros_like(x)
        costs = x.new_empty(len(x), thetas.shape[1])
        with torch.no_grad():
            offset = (mean_of(x, wx) - mean_of(y, wy)).expand_as(x)  # momentum would overshoot a plain shift
            for at in range(count):
                part = thetas[:, at::count]
                found = solve_scaled(SliceInput(x - offset, y, part, wx, wy), 2.0, None, True, False)
                pulls = found.x_gradient * found.unit[:, None, None] / (2 * shares.where(shares > 0, 1))[..., None]
                velocity = _MOMENTUM * velocity + exact_matmul(pulls, _evening_out(part))
                offset = offset + velocity
                costs[:, at::count] = found.costs * (found.unit * unit)[:, None] ** 2
        self.record_slices(directions, costs.reshape(*batch, thetas.shape[1]))
        gaps = x - x.detach() + offset
        if self.p != 2:
            return power_mean(gaps, shares, self.p)
        return root((gaps.square().sum(2) * shares).sum(1))


def _evening_out(directions: Tensor) -> Tensor:
    """Scales the mean pull along some directions so that one step undoes a shift, however unevenly they are spread."""
    spread = exact_matmul(directions.mT, directions) / directions.shape[1]
    eye = torch.eye(spread.shape[1], dtype=spread.dtype, device=spread.device)
    with without_autocast(spread.device):
        return torch.linalg.inv_ex(spread + _RIDGE / len(eye) * eye).inverse * (1 + _RIDGE)
