"""The torch path. It runs on any device, never waits for it, and bounds its memory by chunks of directions."""

import contextlib

import torch
from torch import Tensor

_CHUNK_PROJECTIONS = {"cpu": 1 << 20}
_DEVICE_CHUNK_PROJECTIONS = 1 << 24


def full_precision(device: torch.device) -> contextlib.AbstractContextManager:
    if torch.amp.is_autocast_available(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def _ends(weights: Tensor | None, order: Tensor, dtype: torch.dtype) -> Tensor:
    """The quantile at which each sorted point's mass ends."""
    mass = (
        torch.ones_like(order, dtype=dtype) if weights is None else weights[:, None].expand_as(order).gather(-1, order)
    )
    ends = mass.to(dtype).cumsum(-1)
    return ends / ends[..., -1:]


def _match(x: Tensor, y: Tensor, directions: Tensor, wx: Tensor | None, wy: Tensor | None) -> tuple:
    """The optimal plan on each direction: the gap and the mass of each piece, and the two points that it joins."""
    a, order_a = (directions @ x.mT).sort(-1)
    b, order_b = (directions @ y.mT).sort(-1)
    n, m = a.shape[-1], b.shape[-1]
    if wx is None and wy is None and n == m:
        return a - b, 1 / n, order_a, order_b
    wide = torch.float32 if x.device.type == "mps" else torch.float64  # masses are differences of long sums
    ends_a, ends_b = _ends(wx, order_a, wide), _ends(wy, order_b, wide)
    ends = torch.cat([ends_a, ends_b], -1).sort(-1).values
    mass = ends.diff(dim=-1, prepend=torch.zeros_like(ends[..., :1])).to(x.dtype)
    i = torch.searchsorted(ends_a, ends).clamp(max=n - 1)
    j = torch.searchsorted(ends_b, ends).clamp(max=m - 1)
    return a.gather(-1, i) - b.gather(-1, j), mass, order_a.gather(-1, i), order_b.gather(-1, j)


def transport(
    x: Tensor,
    y: Tensor,
    directions: Tensor,
    wx: Tensor | None,
    wy: Tensor | None,
    factors: Tensor | None,
    p: float,
    need_x: bool,
    need_y: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """The costs (B, L), and the gradients of ``(factors * costs).sum()`` in x (B, n, d) and in y (B, m, d).

    ``directions`` is (1 or B, L, d), and weights are (1 or B, points). Without ``factors`` the gradient is that of
    the mean cost. A gradient that is not needed has no rows. The costs are differentiable in every input.
    """
    (count, n, dim), m, slices = x.shape, y.shape[1], directions.shape[1]
    x = x if wx is None else x.where(wx[..., None] > 0, 0)
    y = y if wy is None else y.where(wy[..., None] > 0, 0)
    gx, gy = x.new_zeros(count, n * need_x, dim), y.new_zeros(count, m * need_y, dim)
    budget = _CHUNK_PROJECTIONS.get(x.device.type, _DEVICE_CHUNK_PROJECTIONS)
    size = max(1, budget // max(1, count * (n + m)))
    costs = x.new_empty(count, slices)
    with full_precision(x.device):
        for first in range(0, slices, size):
            chunk = slice(first, first + size)
            thetas = directions[:, chunk].to(x.dtype)
            gap, mass, i, j = _match(x, y, thetas, wx, wy)
            costs[:, chunk] = (mass * (gap.square() if p == 2 else gap.abs().pow(p))).sum(-1)
            if need_x or need_y:
                slope = mass * (gap if p == 2 else gap.sign() * gap.abs().pow(p - 1))
                scaled = thetas * (p / slices if factors is None else p * factors[:, chunk, None].to(x.dtype))
                for gradient, points, sign in ((gx, i, 1), (gy, j, -1)):
                    if gradient.shape[1]:
                        by_point = slope.new_zeros(*slope.shape[:2], gradient.shape[1]).scatter_add_(-1, points, slope)
                        gradient.add_(by_point.mT @ scaled, alpha=sign)
    return costs, gx, gy
