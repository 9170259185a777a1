"""The input of the tools: pairs of clouds one at a time, and lists of clouds."""

import torch
from torch import Tensor

from bosw_lightning.core.arguments import batch_shape, flattened
from bosw_lightning.core.clouds import clouds_in
from bosw_lightning.core.errors import BoswError
from bosw_lightning.nn.ops import Clouds, Pair, as_pair
from bosw_lightning.nn.ops.clouds import as_tensor
from bosw_lightning.nn.ops.moments import middle_of


def single_pair(x: Clouds, y: Clouds) -> tuple[Tensor, Tensor]:
    """Two finite clouds without a batch, detached, in float64 on the CPU."""
    x, y = (cloud.detach().cpu().double() for cloud in as_pair(x, y)[:2])
    if x.ndim != 2 or y.ndim != 2:
        raise BoswError(f"give one pair of clouds (points, d), not a batch: {tuple(x.shape)} and {tuple(y.shape)}.")
    require_finite(x, y)
    return x, y


def require_finite(*clouds: Tensor) -> None:
    if not all(cloud.isfinite().all() for cloud in clouds):
        raise BoswError("the clouds hold NaN or infinity. Drop those points.")


def each_pair(pair: Pair) -> list[Pair]:
    """The pairs of a batch one by one, detached, in float64, and without their points of weight zero."""
    x, y, wx, wy = (
        part if part is None else (part.detach().cpu() if part.is_mps else part.detach()).double()
        for part in flattened(pair, batch_shape(pair))
    )
    assert x is not None and y is not None
    pairs = []
    for number in range(len(x)):
        u, v = (None if w is None else w[number % len(w)] for w in (wx, wy))
        a = x[number] if u is None else x[number][u > 0]
        b = y[number] if v is None else y[number][v > 0]
        require_finite(a, b)
        pairs.append(Pair(a, b, None if u is None else u[u > 0], None if v is None else v[v > 0]))
    return pairs


def in_own_unit(pair: Pair) -> tuple[Pair, float]:
    """Moved to the origin and scaled, so that powers of huge or tiny gaps stay in range."""
    origin = middle_of(pair.y)
    x = pair.x - origin
    y = pair.y - origin
    unit = float(torch.maximum(x.abs().max(), y.abs().max())) or 1.0
    return pair._replace(x=x / unit, y=y / unit), unit


def cloud_list(name: str, clouds: Clouds) -> list[Tensor]:
    """The finite clouds of a batch or a list, all of one dimension, type and device."""
    parts, is_one = clouds_in(name, clouds, as_tensor)
    if is_one or not parts or len({part.device for part in parts}) > 1:
        raise BoswError(f"{name} must be a batch (clouds, points, d) or a list of clouds on one device, and not empty.")
    for number, part in enumerate(parts):
        if not part.isfinite().all():
            raise BoswError(f"{name}[{number}] holds NaN or infinity. Drop those points.")
    is_wide = any(part.dtype == torch.float64 or not (part.is_floating_point() or part.is_mps) for part in parts)
    return [part.to(torch.float64 if is_wide else torch.float32) for part in parts]
