"""Lowers the error of a mean cost, for p = 2, by taking out what the clouds' covariances explain.

The costs are regressed on functions of the direction whose means over the sphere are known. Nguyen and Ho (2024)
published Gaussian control variates for SW.
"""

import numpy as np
import torch
from torch import Tensor

from bosw_lightning.core.randomness import stream


def corrected_means(values: Tensor, controls: Tensor) -> Tensor:
    """The mean of each draw's ``values`` (draws, L), less what ``controls`` (draws, L, k) of mean zero predict.

    A draw's coefficients are fitted to the other draws, so no bias enters.
    """
    a = controls - controls.mean(1, keepdim=True)
    b = (values - values.mean(1, keepdim=True))[..., None]
    grams = a.mT @ a
    rights = a.mT @ b
    grams = grams.sum(0) - grams
    rights = rights.sum(0) - rights
    scales = grams.diagonal(dim1=1, dim2=2).sqrt()[..., None]
    scales = scales.where(scales > 0, 1)
    ridge = 1e-6 * torch.eye(a.shape[2], dtype=a.dtype, device=a.device)
    slopes = torch.linalg.solve(grams / scales / scales.mT + ridge, rights / scales) / scales
    return values.mean(1) - (controls.mean(1, keepdim=True) @ slopes)[:, 0, 0]


class Moments:
    def __init__(self, x_covariance: Tensor, y_covariance: Tensor) -> None:
        self.total = x_covariance + y_covariance
        self.difference = x_covariance - y_covariance
        dim = len(self.total)
        trace = self.difference.trace()
        square = (trace**2 + 2 * self.difference.square().sum()) / (dim * (dim + 2))
        self.means = torch.stack([self.total.trace() / dim, trace / dim, square])

    def along(self, directions: Tensor) -> tuple[Tensor, Tensor]:
        """Three controls (L, 3) of mean zero, and the cost (L,) between Gaussians with these covariances."""
        total, difference = (((directions @ matrix) * directions).sum(1) for matrix in (self.total, self.difference))
        controls = torch.stack([total, difference, difference.square()], 1) - self.means
        # A control that is constant, apart from rounding, is left out.
        controls = controls.where(controls.abs().amax(0) > 1e-9 * self.means.abs(), 0)
        deviations = sum(((total + sign * difference) / 2).clamp(min=0).sqrt() for sign in (1, -1))
        return controls, (difference / deviations).nan_to_num(0, 0, 0).square()


def controlled_means(costs: Tensor, draws: list[Tensor], moments: Moments, extra: int, seed: int) -> Tensor:
    """The Gaussian cost has no known mean.

    Each draw finds its own from ``extra`` times as many directions, unsorted.
    """
    generator = stream(seed, len(draws))
    count, dim = draws[0].shape  # the draws have the keys before it

    def more() -> Tensor:
        normal = torch.from_numpy(generator.standard_normal((min(extra * count, 20_000), dim), np.float32)).to(costs)
        return torch.nn.functional.normalize(normal, dim=1)

    spare_controls, spare_gaussian = map(torch.stack, zip(*(moments.along(more()) for _ in draws)))
    controls, gaussian = map(torch.stack, zip(*map(moments.along, draws)))
    gaussian = gaussian - corrected_means(spare_gaussian, spare_controls)[:, None]
    gaussian = gaussian.where(gaussian.abs().amax() > 1e-9 * spare_gaussian.mean(), 0)
    return corrected_means(costs, torch.cat([controls, gaussian[..., None]], 2))
