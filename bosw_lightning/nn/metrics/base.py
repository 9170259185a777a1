"""What our torchmetrics share."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from bosw_lightning.nn.ops.precision import WIDEST_FLOAT


class WideMetric(Metric):
    """Its state follows a module to any device, but keeps its type. A sum in bfloat16 would stall at 256."""

    full_state_update = False
    is_differentiable = False

    @property
    def dtype(self) -> torch.dtype:
        """torchmetrics takes this for the state of a rank that had no cloud."""
        return WIDEST_FLOAT

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        def moved(values: Tensor) -> Tensor:
            return values.to(fn(values).device)

        return super()._apply(moved, *args, **kwargs)
