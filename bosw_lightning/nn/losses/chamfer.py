"""The Chamfer distance, alone and joined with the sliced one."""

from typing import Any

import torch
from torch import Tensor

from bosw_lightning.core.arguments import batch_shape, flat, flattened
from bosw_lightning.core.errors import require_count, require_number
from bosw_lightning.nn.directions import Selector
from bosw_lightning.nn.ops import Pair
from bosw_lightning.nn.ops.backends.choice import solve
from bosw_lightning.nn.ops.backends.framing import centre_of, unit_of
from bosw_lightning.nn.ops.backends.interface import SliceProblem
from bosw_lightning.nn.ops.clouds import in_type_of_clouds
from bosw_lightning.nn.ops.moments import mean_of, power_mean, root_of_squares, shares_of
from bosw_lightning.nn.ops.neighbours import nearest_gaps, pair_chamfer
from bosw_lightning.nn.ops.precision import exact_matmul, widest_float, without_autocast
from bosw_lightning.nn.ops.tracing import outside_compiler

from .base import CloudLoss
from .sliced import SlicedWassersteinLoss

_MOMENTUM = 0.6
_RIDGE = 0.1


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
        return pair_chamfer(pair, squared=self.squared)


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
        self.weight = float(weight)
        self.iterations = iterations

    def distances(self, pair: Pair, step: int | None) -> Tensor:
        batch = batch_shape(pair)
        x, y, wx, wy = flattened(in_type_of_clouds(pair), batch)
        unit = unit_of(x.detach(), y.detach(), wx, wy)  # squares stay in range in it
        scaled = Pair(x / unit[:, None, None], y / unit[:, None, None], wx, wy)
        in_x, in_y = nearest_gaps(scaled)
        chamfer = root_of_squares(torch.cat([in_x * shares_of(x, wx) ** 0.5, in_y * shares_of(y, wy) ** 0.5], 1))
        if not self.iterations:
            return (unit * chamfer).to(x.dtype).reshape(batch) + self.weight * super().distances(pair, step)
        total = chamfer + self.weight * self._iterated(pair, scaled, unit, step)
        return (unit * total.to(x.dtype)).reshape(batch)

    @outside_compiler
    def _iterated(self, pair: Pair, scaled: Pair, unit: Tensor, step: int | None) -> Tensor:
        directions = self.choose_directions(pair, step)
        batch = batch_shape(pair)
        thetas = flat(directions, batch, 2, shared=True)
        x = scaled.x
        wx = scaled.x_weights
        x = x if wx is None else x.where(wx[..., None] > 0, 0)
        with torch.no_grad():
            offset, costs = _moved(scaled._replace(x=x), thetas, min(self.iterations, thetas.shape[1]))
        self.record_slices(directions, (costs * unit[:, None] ** 2).to(x.dtype).reshape(*batch, thetas.shape[1]))
        gaps = x - x.detach() + offset
        shares = shares_of(x, wx)
        return root_of_squares(gaps * shares**0.5) if self.p == 2 else power_mean(gaps, shares, self.p)


def _moved(pair: Pair, directions: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """How far each point of x lies from its moved copy, and each direction's cost. The clouds measure about 1."""
    x, y, wx, wy = pair
    centre = centre_of(y, wy)
    unit = x.new_ones(len(x))
    shares = shares_of(x, wx)
    masses = 2 * (shares.where(shares > 0, 1) if isinstance(shares, Tensor) else shares)
    costs = x.new_empty(len(x), directions.shape[1], dtype=widest_float(x.device))
    offset = (mean_of(x, wx) - mean_of(y, wy)).expand_as(x)  # momentum would overshoot a plain shift
    velocity = None
    for step, evening in enumerate(_evening_out(directions, steps).unbind(1)):
        part = directions[:, step::steps]
        slices = solve(SliceProblem(x - offset, y, part, wx, wy, need_x=True, centre=centre, unit=unit))
        if slices.unit is not unit:  # the CPU's kernel picks a unit of its own
            slices.x_gradient.mul_(slices.unit[:, None, None])
            slices.costs.mul_(slices.unit[:, None] ** 2)
        pull = exact_matmul(slices.x_gradient / masses, evening)
        velocity = pull if velocity is None else pull.add_(velocity, alpha=_MOMENTUM)
        offset = offset + velocity
        costs[:, step::steps] = slices.costs
    return offset, costs


def _evening_out(directions: Tensor, steps: int) -> Tensor:
    """For each step, a matrix with which its pull undoes a shift, however unevenly its directions are spread."""
    parts = [directions[:, step::steps] for step in range(steps)]
    spread = torch.stack([exact_matmul(part.mT, part) / part.shape[1] for part in parts], 1)
    eye = torch.eye(spread.shape[2], dtype=spread.dtype, device=spread.device)
    with without_autocast(spread.device):
        return torch.linalg.inv_ex(spread + _RIDGE / len(eye) * eye).inverse * (1 + _RIDGE)
