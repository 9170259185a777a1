"""Means and covariances of weighted clouds, and means of lengths."""

from torch import Tensor


def mean_of(cloud: Tensor, weights: Tensor | None) -> Tensor:
    """(..., 1, d). A point of weight zero is ignored, even if it is NaN."""
    if weights is None:
        return cloud.mean(-2, keepdim=True)
    shares = (weights / weights.sum(-1, keepdim=True))[..., None]
    return (cloud.where(shares > 0, 0) * shares).sum(-2, keepdim=True)


def covariance_of(centred: Tensor, weights: Tensor | None) -> Tensor:
    """(d, d), of one centred, finite cloud."""
    return centred.T @ (centred / len(centred) if weights is None else centred * (weights / weights.sum())[:, None])


def root(values: Tensor, p: float = 2.0) -> Tensor:
    """The p-th root, whose gradient at zero is zero and not NaN."""
    return values.where(values != 0, 1).pow(1 / p).where(values != 0, 0)


def power_mean(gaps: Tensor, shares: Tensor, p: float) -> Tensor:
    """``(sum_i shares_i |gaps_i|^p) ** (1 / p)`` of vectors (B, n, d). No power leaves the range of floats."""
    lengths_in = gaps.detach().abs().amax((1, 2))
    lengths_in = lengths_in.where(lengths_in > 0, 1)
    lengths = (gaps / lengths_in[:, None, None]).norm(dim=2)
    longest = lengths.detach().amax(1).clamp(min=1)
    return lengths_in * longest * root((shares * (lengths / longest[:, None]).pow(p)).sum(1), p)
