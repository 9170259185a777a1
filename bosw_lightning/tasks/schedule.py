"""The learning-rate schedule."""

import math
from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

_WARM_UP = 0.05  # of the run


class WarmUpCosine(LRScheduler):
    """A short warm-up, then half a cosine down to zero. Its only state is the step, so a longer run stretches it."""

    def __init__(self, optimizer: Optimizer, steps: float) -> None:
        self.steps = steps
        super().__init__(optimizer)

    def get_lr(self) -> list[float | Tensor]:
        done = min(self.last_epoch / self.steps, 1.0)
        return [rate * (min(1, 0.05 + done / _WARM_UP) * (1 + math.cos(math.pi * done)) / 2) for rate in self.base_lrs]

    def state_dict(self) -> dict[str, Any]:
        return {"last_epoch": self.last_epoch}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.last_epoch = state_dict["last_epoch"]
        for group, base, rate in zip(self.optimizer.param_groups, self.base_lrs, self.get_lr()):
            group["initial_lr"] = base
            group["lr"] = rate
