"""The cloud that lies between several."""

import math

import numpy as np
import torch
from torch import Tensor

from bosw_lightning.core.errors import BoswError, require_count
from bosw_lightning.core.randomness import stream
from bosw_lightning.core.sphere.randomise import Draws, orthonormal
from bosw_lightning.nn.ops import Array, Clouds, as_pair, pair_distance
from bosw_lightning.nn.ops.clouds import as_tensor

from .inputs import cloud_list

_STEPS = 300
_SLICES = 24
_MOMENTUM = 0.7
_BATCH_VALUES = 1 << 22


def barycenter(
    clouds: Clouds, weights: Array | list[float] | None = None, *, n_points: int | None = None, seed: int = 0
) -> Tensor:
    """The cloud ``(n_points, d)`` that minimises ``sum_k weights[k] * SW_2(cloud, clouds[k])²``. It has no gradient.

    Args:
        clouds: A batch ``(k, n, d)``, or a list of clouds of different sizes.
        weights: One for each cloud, scaled here to sum to 1. By default they are equal.
        n_points: By default, as many as the largest cloud has.
        seed: Of the directions, and of the start.

    >>> x = torch.rand(50, 3)
    >>> torch.allclose(barycenter([x, x + 4], [3, 1]), x + 1, atol=1e-4)
    True
    """
    parts = [cloud.detach() for cloud in cloud_list("clouds", clouds)]
    shares = torch.ones(len(parts)) if weights is None else as_tensor("weights", weights).detach().cpu()
    if shares.shape != (len(parts),) or not (shares.isfinite().all() and (shares >= 0).all() and shares.any()):
        raise BoswError(
            f"weights must be {len(parts)} finite numbers, one for each cloud: none negative, and not all zero."
        )
    shares = shares.double() / shares.max()
    shares = (shares / shares.sum()).to(parts[0])
    size = max(map(len, parts))
    dim = parts[0].shape[1]
    require_count("n_points", n_points := size if n_points is None else n_points)
    require_count("seed", seed, 0)

    # The means separate exactly, so the search is among centred clouds. It starts from the heaviest.
    means = torch.stack([cloud.mean(0) for cloud in parts])
    parts = [cloud - mean for cloud, mean in zip(parts, means)]
    rng = stream(seed, _STEPS)
    points = parts[int(shares.argmax())]
    if len(points) != n_points:
        noise = torch.from_numpy(rng.standard_normal((n_points, dim))).to(points) * 1e-4 * points.abs().max()
        points = points[np.resize(rng.permutation(len(points)), n_points)] + noise
    batch = max(1, _BATCH_VALUES // (max(size, n_points) * dim))
    count = dim * math.ceil(_SLICES / dim)
    unit = max(float(cloud.abs().max()) for cloud in parts) or 1.0
    velocity = torch.zeros_like(points)
    with torch.inference_mode(False), torch.enable_grad():
        points = points / unit
        shares = shares.clone()
        targets = [
            as_pair(points, [cloud / unit for cloud in parts[start : start + batch]])
            for start in range(0, len(parts), batch)
        ]
        for step in range(_STEPS):
            directions = torch.from_numpy(orthonormal(count, dim, Draws((seed, step), 1))[0])
            moving = points.clone().requires_grad_()
            for pair, its_shares in zip(targets, shares.split(batch)):
                distances, _ = pair_distance(pair._replace(x=moving), directions, 2.0)
                (distances.square() * its_shares).sum().backward()
            assert moving.grad is not None
            velocity = _MOMENTUM * velocity + moving.grad * (n_points * dim / 2)
            points = points - velocity * (1 + math.cos(math.pi * step / _STEPS)) / 2
    return unit * (points - points.mean(0)) + shares @ means
