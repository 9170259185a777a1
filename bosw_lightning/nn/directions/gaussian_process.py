"""A Gaussian process on the sphere, with the paper's angular RBF kernel."""

import math

import numpy as np
import torch
from torch import Tensor

_FEATURES = 256


class GaussianProcess:
    """The posterior of standardised ``costs`` (n,) at unit ``directions`` (n, d).

    The fit is in float64. Predictions are in float32, which is enough to rank candidates and twice as fast.
    """

    def __init__(self, directions: Tensor, costs: Tensor, noise: float) -> None:
        directions = directions.double()
        costs = costs.double()
        count, dim = directions.shape
        angles = (directions @ directions.T).clamp_(-1, 1).acos_().fill_diagonal_(0)
        pairs = angles.numpy().ravel()
        middle = count + (pairs.size - count - 1) // 2  # the diagonal's zeros sort first
        median = float(np.partition(pairs, middle)[middle]) if count > 1 else math.pi / 2
        self.lengthscale = min(max(median / 2 * math.sqrt(max(dim, 3) / 3), 0.1), 2.0)

        centred = costs - costs.mean()
        spread = float(centred.square().mean().sqrt())
        self.targets = centred / spread if spread > 1e-12 * float(costs.abs().max()) else torch.zeros_like(costs)

        # This kernel is not positive definite. Raise the noise until it outweighs the negative eigenvalues twice over.
        gram = self._kernel(angles)
        identity = torch.eye(count, dtype=torch.float64)
        while torch.linalg.cholesky_ex(gram + noise / 2 * identity).info:
            noise *= 4
        whitener = torch.linalg.solve_triangular(torch.linalg.cholesky(gram + noise * identity), identity, upper=False)
        self.noise = noise
        self.directions = directions.float()
        self._whitener = whitener.float()
        self._whitened = (whitener @ self.targets).float()

    def _kernel(self, angles: Tensor) -> Tensor:
        return angles.square_().mul_(-0.5 / self.lengthscale**2).clamp_(min=-30).exp_()  # no slow subnormals

    def _whiten(self, points: Tensor) -> Tensor:
        return self._whitener @ self._kernel((self.directions @ points.T).clamp_(-1, 1).acos_())

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation at float32 ``points`` (k, d)."""
        whitened = self._whiten(points)
        mean = self._whitened @ whitened
        return mean, (1 - whitened.square_().sum(0)).clamp_(min=1e-8).sqrt_()

    def sample(self, points: Tensor, generator: torch.Generator) -> Tensor:
        """One function from the posterior: a prior draw in Fourier features, corrected at the observations."""
        frequencies = torch.randn(points.shape[1], _FEATURES, generator=generator, dtype=torch.float32)
        phases = 2 * math.pi * torch.rand(_FEATURES, generator=generator, dtype=torch.float32)
        weights = torch.randn(_FEATURES, generator=generator, dtype=torch.float32) * math.sqrt(2 / _FEATURES)
        errors = torch.randn(len(self.targets), generator=generator, dtype=torch.float32) * math.sqrt(self.noise)

        def prior(directions: Tensor) -> Tensor:
            return (directions @ frequencies / self.lengthscale + phases).cos() @ weights

        missing = self._whitened - self._whitener @ (prior(self.directions) + errors)
        return prior(points) + missing @ self._whiten(points)
