"""Means and covariances of weighted clouds."""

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
