"""The paper's autoencoder. Clouds are ``(batch, points, dim)``."""

from itertools import pairwise

from torch import Tensor, nn

from .lean import lean_max


def _layers(*widths: int) -> nn.Sequential:
    blocks = [(nn.Linear(a, b), nn.BatchNorm1d(b), nn.ReLU(inplace=True)) for a, b in pairwise(widths)]
    return nn.Sequential(*(layer for block in blocks for layer in block))


class Encoder(nn.Module):
    """Pointwise layers, a max over the points, and a code of unit length. ``lean`` changes the cost, not the result."""

    def __init__(self, dim: int, latent_dim: int, lean: bool) -> None:
        super().__init__()
        self.pointwise = _layers(dim, 64, 64, 64, 128)
        self.widen, self.norm = nn.Linear(128, 1024), nn.BatchNorm1d(1024)
        self.project = nn.Linear(1024, latent_dim)
        self.lean = lean

    def forward(self, clouds: Tensor) -> Tensor:
        features = self.pointwise(clouds.flatten(0, 1))
        if self.lean and type(self.norm) is nn.BatchNorm1d:  # SyncBatchNorm needs the plain layers
            pooled = lean_max(features.unflatten(0, clouds.shape[:2]), self.widen, self.norm)
        else:
            pooled = self.norm(self.widen(features)).relu_().unflatten(0, clouds.shape[:2]).max(1).values
        return nn.functional.normalize(self.project(pooled), dim=1)


class PointNetAutoencoder(nn.Module):
    def __init__(self, n_points: int, dim: int = 3, latent_dim: int = 256, lean: bool = True) -> None:
        super().__init__()
        self.encoder = Encoder(dim, latent_dim, lean)
        self.decoder = nn.Sequential(
            *_layers(latent_dim, 1024, 1024),
            nn.Linear(1024, n_points * dim),
            nn.Tanh(),
            nn.Unflatten(1, (n_points, dim)),
        )

    def forward(self, clouds: Tensor) -> Tensor:
        return self.decoder(self.encoder(clouds))
