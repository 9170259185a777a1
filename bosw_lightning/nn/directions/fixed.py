"""The fixed directions of a distance that is given none, and of a loss in eval mode."""

import functools

import torch
from torch import Tensor

from bosw_lightning.core.sphere.randomise import even_directions, require_design
from bosw_lightning.nn.directions.ahead import send
from bosw_lightning.nn.ops.tracing import outside_compiler, outside_transforms


@functools.lru_cache(16)
def _fixed(count: int, dim: int, seed: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    with outside_transforms(), torch.inference_mode(False):
        directions = torch.tensor(even_directions(count, dim, seed), device="cpu")
        return send(directions, torch.empty(0, dtype=dtype, device=device))


@outside_compiler
def fixed_directions(count: int, like: Tensor, seed: int) -> Tensor:
    """A seeded, unbiased design (count, d) for clouds like these. It is shared, so do not change it."""
    require_design(count, seed)
    return _fixed(count, like.shape[-1], seed, like.dtype, like.device)
