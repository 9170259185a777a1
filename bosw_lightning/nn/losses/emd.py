"""The earth mover's distance as a loss."""

from torch import Tensor

from bosw_lightning.core.errors import require_number
from bosw_lightning.nn.ops import Pair

from .base import CloudLoss


class EMDLoss(CloudLoss):
    """:func:`earth_movers_distance` as a module, but exact by default. It is called as the other losses are.

    >>> import torch
    >>> EMDLoss()(torch.tensor([[0.0], [10.0]]), torch.tensor([[13.0], [1.0]]))
    tensor(2.)
    """

    def __init__(self, p: float = 1.0, reduction: str = "mean", *, tolerance: float = 0.0) -> None:
        super().__init__(reduction)
        require_number("p", p, 1)
        require_number("tolerance", tolerance, 0)
        self.p = float(p)
        self.tolerance = float(tolerance)

    def distances(self, pair: Pair, step: int | None) -> Tensor:
        from bosw_lightning.nn.ops.transport import pair_transport

        return pair_transport(pair, self.p, self.tolerance)
