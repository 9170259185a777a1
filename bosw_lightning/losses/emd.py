"""The earth mover's distance, by exact optimal transport."""

import numpy as np
import torch
from torch import Tensor

from .._support.errors import require_number
from ..ops import Pair
from ..ops.clouds import batch_shape, flattened
from ..ops.matching import on_threads, optimal_matching
from .base import CloudLoss, root


class EMDLoss(CloudLoss):
    """``W_p``: with p = 1, the mean distance between partners in the best one-to-one matching.

    The matching is exact, and is found on the CPU in time that grows faster than n². Both clouds get gradients; weights
    get none. It is called as :class:`SlicedWassersteinLoss` is.

    >>> EMDLoss()(torch.tensor([[0.0], [10.0]]), torch.tensor([[13.0], [1.0]]))
    tensor(2.)
    """

    def __init__(self, p: float = 1.0, reduction: str = "mean") -> None:
        super().__init__(reduction)
        require_number("p", p, 1)
        self.p = float(p)

    @torch.compiler.disable
    def distances(self, pair: Pair, step: int | None) -> Tensor:
        batch = batch_shape(pair)
        x, y, wx, wy = flattened(pair, batch)

        def arrays(values: Tensor | None) -> list[np.ndarray | None]:
            return (
                [None] * len(x)
                if values is None
                else list(values.detach().cpu().double().numpy()) * (len(x) // len(values))
            )

        values = []
        for a, b, plan in zip(
            x, y, on_threads(optimal_matching, arrays(x), arrays(y), [self.p] * len(x), arrays(wx), arrays(wy))
        ):
            unit = float(plan.distance.max()) or 1.0
            lengths = ((a[plan.x_point] - b[plan.y_point]) / unit).norm(dim=1)
            values.append(unit * root((torch.from_numpy(plan.mass).to(a) * lengths.pow(self.p)).sum(), self.p))
        return torch.stack(values).reshape(batch)
