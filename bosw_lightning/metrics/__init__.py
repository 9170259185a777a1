"""torchmetrics for batches of pairs of clouds. Each is a mean over the clouds of all batches and ranks."""

import torch
from torch import Tensor
from torchmetrics import Metric

from ..losses.sliced import unbiased_sw2
from ..tools.exact import for_each_pair, matched_distances, nearest_distances


class _MeanOverClouds(Metric):
    higher_is_better = False
    full_state_update = False
    names: tuple[str, ...]
    total: Tensor
    count: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.add_state("total", torch.zeros(len(self.names)), "sum")
        self.add_state("count", torch.zeros((), dtype=torch.int64), "sum")

    def scores(self, x: Tensor, y: Tensor) -> Tensor:
        """(batch, names)."""
        raise NotImplementedError

    def update(self, x: Tensor, y: Tensor) -> None:
        if len(x):
            self.total += self.scores(x, y).sum(0).float().to(self.total.device)
            self.count += len(x)

    def compute(self) -> dict[str, Tensor]:
        return dict(zip(self.names, self.total / self.count))


class SlicedWasserstein(_MeanOverClouds):
    """SW2 on fixed, seeded, unbiased directions."""

    names = ("sw2",)

    def scores(self, x: Tensor, y: Tensor) -> Tensor:
        return unbiased_sw2(x, y)[:, None]


class ExactTransport(_MeanOverClouds):
    """Exact W2, and the mean matched distance, from one matching."""

    names = ("w2", "emd")

    def scores(self, x: Tensor, y: Tensor) -> Tensor:
        return for_each_pair(matched_distances, x, y)


class Chamfer(_MeanOverClouds):
    """The sum of the two mean squared distances to the nearest neighbour."""

    names = ("chamfer",)

    def scores(self, x: Tensor, y: Tensor) -> Tensor:
        return for_each_pair(nearest_distances, x, y)[:, :1]
