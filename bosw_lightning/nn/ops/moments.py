"""Means and covariances of weighted clouds, and means of lengths."""

import torch
from torch import Tensor

from .precision import widest_float


def mean_of(cloud: Tensor, weights: Tensor | None) -> Tensor:
    """(..., 1, d). A point of weight zero is ignored, even if it is NaN."""
    if weights is None:
        return cloud.mean(-2, keepdim=True)
    shares = (weights / weights.sum(-1, keepdim=True))[..., None]
    return (cloud.where(shares > 0, 0) * shares).sum(-2, keepdim=True)


def middle_of(values: Tensor) -> Tensor:
    """The median along the first axis. ``median(0)`` raises on a GPU when deterministic algorithms are required."""
    return values.median(0).values if values.is_cpu else values.sort(0).values[(len(values) - 1) // 2]


def covariance_of(centred: Tensor, weights: Tensor | None) -> Tensor:
    """(d, d), of one centred, finite cloud."""
    return centred.T @ (centred / len(centred) if weights is None else centred * (weights / weights.sum())[:, None])


def shares_of(cloud: Tensor, weights: Tensor | None) -> Tensor | float:
    """Each point's share of its cloud's mass: (B, n, 1), or one number for all."""
    return 1 / cloud.shape[1] if weights is None else (weights / weights.sum(1, keepdim=True))[..., None]


def root(values: Tensor, p: float = 2.0) -> Tensor:
    """The p-th root, whose gradient at zero is zero and not NaN."""
    return values.where(values != 0, 1).pow(1 / p).where(values != 0, 0)


def root_of_squares(values: Tensor) -> Tensor:
    """(B,), of values (B, n, d), in the widest float. Its gradient at zero is zero too."""
    return torch.linalg.vector_norm(values, dim=(1, 2), dtype=widest_float(values.device))


def power_mean(gaps: Tensor, shares: Tensor | float, p: float) -> Tensor:
    """``(sum_i shares_i |gaps_i|^p) ** (1 / p)`` of vectors (B, n, d). No power leaves the range of floats."""
    lengths_in = gaps.detach().abs().amax((1, 2))
    lengths_in = lengths_in.where(lengths_in > 0, 1)
    lengths = (gaps / lengths_in[:, None, None]).norm(dim=2, keepdim=True)
    longest = lengths.detach().amax((1, 2)).clamp(min=1)
    return lengths_in * longest * root((shares * (lengths / longest[:, None, None]).pow(p)).sum((1, 2)), p)
