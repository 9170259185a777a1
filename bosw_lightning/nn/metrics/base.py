"""What our torchmetrics share."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torchmetrics import Metric


class WideMetric(Metric):
    """Its state follows a module to any device, but keeps its type. A sum in bfloat16 would stall at 256."""

    full_state_update = False
    is_differentiable = False

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        def moved(values: Tensor) -> Tensor:
            return values.to(fn(values).device)

        return super()._apply(moved, *args, **kwargs)
