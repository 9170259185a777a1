"""The sliced Wasserstein distance as a function, and the fixed directions that it uses unless it is given some."""

import functools

import torch
from torch import Tensor

from bosw_lightning.core.errors import require_count
from bosw_lightning.core.sphere.randomise import even_directions
from bosw_lightning.nn.directions.ahead import send
from bosw_lightning.nn.ops import Array, Clouds, as_pair, pair_distance
from bosw_lightning.nn.ops.tracing import outside_compiler, outside_transforms

MOST_PROJECTIONS = 10_000_000


@functools.lru_cache(16)
def _fixed(count: int, dim: int, seed: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    with outside_transforms(), torch.inference_mode(False):
        directions = torch.tensor(even_directions(count, dim, seed), device="cpu")
        return send(directions, torch.empty(0, dtype=dtype, device=device))


@outside_compiler
def fixed_directions(count: int, like: Tensor, seed: int) -> Tensor:
    """A seeded, unbiased design (count, d) for clouds like these. It is shared, so do not change it."""
    require_count("n_projections", count, most=MOST_PROJECTIONS)
    require_count("seed", seed, 0)
    return _fixed(count, like.shape[-1], seed, like.dtype, like.device)


def sliced_wasserstein(
    x: Clouds,
    y: Clouds,
    directions: Array | None = None,
    p: float = 2.0,
    *,
    x_weights: Clouds | None = None,
    y_weights: Clouds | None = None,
    n_projections: int = 100,
    seed: int = 0,
) -> Tensor:
    """``SW_p = mean(slice_costs(...)) ** (1 / p)``, of shape ``(...)``. The arguments are :func:`slice_costs`'s.

    Without ``directions``, it uses ``n_projections`` evenly spread ones, which are the same at each call with one
    ``seed``. Both clouds get gradients. Where the clouds are equal, the value and the gradient are 0.

    >>> x = torch.tensor([[0.0, 0.0], [1.0, 2.0]])
    >>> sliced_wasserstein(x, x + 2.0, torch.eye(2))
    tensor(2.)
    """
    pair = as_pair(x, y, x_weights, y_weights)
    if directions is None:
        directions = fixed_directions(n_projections, pair.x, seed)
    value, _ = pair_distance(pair, directions, p)
    return value
