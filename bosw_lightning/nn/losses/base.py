"""What the built-in losses share: their arguments, and the reduction over the batch."""

from torch import Tensor, nn

from bosw_lightning.core.errors import unknown
from bosw_lightning.nn.ops import Array, Clouds, Pair, as_pair

_REDUCTIONS = ("mean", "sum", "none")


class CloudLoss(nn.Module):
    def __init__(self, reduction: str = "mean") -> None:
        super().__init__()
        if reduction not in _REDUCTIONS:
            raise unknown("reduction", str(reduction), _REDUCTIONS)
        self.reduction = reduction

    def distances(self, pair: Pair, step: int | None) -> Tensor:
        """One value for each pair of clouds."""
        raise NotImplementedError

    def forward(
        self,
        x: Clouds,
        y: Clouds,
        *,
        x_weights: Clouds | None = None,
        y_weights: Clouds | None = None,
        x_lengths: Array | None = None,
        y_lengths: Array | None = None,
        step: int | None = None,
    ) -> Tensor:
        """The distance between ``x`` ``(..., n, d)`` and ``y`` ``(..., m, d)``, reduced over the batch.

        Clouds of different sizes come as a list, or padded and with their lengths ``(...)``. The padding may hold NaN,
        and gets a zero gradient. Without a ``SelectorCallback`` each training call is a step, unless calls share a
        value of ``step``.
        """
        values = self.distances(as_pair(x, y, x_weights, y_weights, x_lengths, y_lengths), step)
        return values if self.reduction == "none" else values.mean() if self.reduction == "mean" else values.sum()
