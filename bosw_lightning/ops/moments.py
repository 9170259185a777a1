"""Means and covariances of weighted clouds. A point of weight zero is ignored, even if it is NaN."""

from torch import Tensor


def mean_of(cloud: Tensor, weights: Tensor | None) -> Tensor:
    """(..., 1, d)."""
    if weights is None:
        return cloud.mean(-2, keepdim=True)
    shares = (weights / weights.sum(-1, keepdim=True))[..., None]
    return (cloud.where(shares > 0, 0) * shares).sum(-2, keepdim=True)


def covariance_root(centred: Tensor, weights: Tensor | None) -> Tensor:
    """Rows R of a centred cloud (n, d) whose covariance is ``R.T @ R``."""
    if weights is None:
        return centred / len(centred) ** 0.5
    return centred.where(weights[:, None] > 0, 0) * (weights / weights.sum()).sqrt()[:, None]
