"""The paper's encoder and decoder. Clouds are ``(batch, points, dim)``."""

from itertools import pairwise

import torch
from torch import Tensor, nn

from bosw_lightning.nn.ops.tracing import is_exporting

from .lean import lean_max

_CACHED_POINTS = 4096  # the features of this many points stay in a CPU's cache


def layers(*widths: int) -> nn.Sequential:
    blocks = [(nn.Linear(a, b), nn.BatchNorm1d(b), nn.ReLU(inplace=True)) for a, b in pairwise(widths)]
    return nn.Sequential(*(layer for block in blocks for layer in block))


class PointNetEncoder(nn.Module):
    """Pointwise layers, a max over the points, and a code of unit length. ``lean`` changes the cost, not the result."""

    def __init__(self, dim: int, latent_dim: int, lean: bool = True, n_features: int = 0) -> None:
        super().__init__()
        self.pointwise = layers(dim + n_features, 64, 64, 64, 128)
        self.widen = nn.Linear(128, 1024)
        self.norm = nn.BatchNorm1d(1024)
        self.project = nn.Linear(1024, latent_dim)
        self.lean = lean

    def forward(self, clouds: Tensor) -> Tensor:
        # The lean layer loops over the batch, which an export would freeze. SyncBatchNorm needs the plain layers too.
        is_exported = is_exporting() or torch.jit.is_tracing()
        if is_exported or not self.lean or type(self.norm) is not nn.BatchNorm1d:
            outputs = self.norm(self.widen(self.pointwise(clouds.flatten(0, 1)))).relu_()
            pooled = outputs.view(clouds.shape[0], clouds.shape[1], -1).max(1).values
        elif clouds.is_cpu and not self.training and not torch.compiler.is_compiling():
            pooled = torch.cat([self._lean(part) for part in clouds.split(max(1, _CACHED_POINTS // clouds.shape[1]))])
        else:
            pooled = self._lean(clouds)
        return nn.functional.normalize(self.project(pooled), dim=1)

    def _lean(self, clouds: Tensor) -> Tensor:
        return lean_max(self.pointwise(clouds.flatten(0, 1)).unflatten(0, clouds.shape[:2]), self.widen, self.norm)


class MLPDecoder(nn.Sequential):
    """Each output point has weights of its own. The points stay within the unit cube."""

    def __init__(self, dim: int, latent_dim: int, n_points: int) -> None:
        hidden = layers(latent_dim, 1024, 1024)
        super().__init__(*hidden, nn.Linear(1024, n_points * dim), nn.Tanh(), nn.Unflatten(1, (n_points, dim)))

    def __getitem__(self, index: int | slice) -> nn.Module:  # type: ignore[override]
        return nn.Sequential(*self)[index]  # the base class would build a slice by calling this constructor


class ClassHead(nn.Sequential):
    """From a code to a score for each class."""

    def __init__(self, latent_dim: int, n_classes: int, dropout: float) -> None:
        hidden = layers(latent_dim, 256)
        super().__init__(
            nn.BatchNorm1d(latent_dim), nn.Dropout(dropout), *hidden, nn.Dropout(dropout), nn.Linear(256, n_classes)
        )
