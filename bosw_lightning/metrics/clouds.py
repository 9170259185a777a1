"""The scores of a reconstruction against its target."""

import torch
from torch import Tensor
from torchmetrics import Metric

from .._support.machine import usable_cores
from ..losses import unbiased_sw2
from ..ops import as_pair
from ..ops.neighbours import nearest_squares
from ..tools.exact import matched_distances

FSCORE_THRESHOLD = 0.05  # in the model's frame, where a cloud fills the unit ball


def reconstruction_scores(x: Tensor, y: Tensor) -> dict[str, Tensor]:
    """For each pair of a batch, on its device.

    ``worst_point`` is the farthest that any point is from the other cloud.
    """
    x, y = as_pair(x.detach(), y.detach())[:2]
    there, back = nearest_squares(x, y)
    precision, recall = ((squares < FSCORE_THRESHOLD**2).float().mean(1) for squares in (there, back))
    return {
        "sw2": unbiased_sw2(x, y),
        "chamfer": there.mean(1) + back.mean(1),
        "fscore": 2 * precision * recall / (precision + recall).clamp(min=1e-12),
        "worst_point": torch.maximum(there.amax(1), back.amax(1)).sqrt(),
    }


class _MeanOverClouds(Metric):
    full_state_update = False
    names: tuple[str, ...]
    total: Tensor
    count: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.add_state("total", torch.zeros(len(self.names)), "sum")
        self.add_state("count", torch.zeros((), dtype=torch.int64), "sum")

    def scores(self, x: Tensor, y: Tensor) -> dict[str, Tensor]:
        raise NotImplementedError

    def update(self, x: Tensor, y: Tensor) -> None:
        if len(x):
            scores = self.scores(x, y)
            self.total += torch.stack([scores[name].sum().float() for name in self.names]).to(self.total.device)
            self.count += len(x)

    def compute(self) -> dict[str, Tensor]:
        return dict(zip(self.names, self.total / self.count))


class Reconstruction(_MeanOverClouds):
    """SW2 on fixed, unbiased directions, the Chamfer distance, and the F-score."""

    names = ("sw2", "chamfer", "fscore")

    def scores(self, x: Tensor, y: Tensor) -> dict[str, Tensor]:
        return reconstruction_scores(x, y)


class ExactTransport(_MeanOverClouds):
    """Exact W2, and the mean matched distance, from one matching. It uses all cores."""

    names = ("w2", "emd")

    def scores(self, x: Tensor, y: Tensor) -> dict[str, Tensor]:
        return matched_distances(x, y, usable_cores())
