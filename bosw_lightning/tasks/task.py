"""What the tasks have in common."""

from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch import Callback, LightningModule

from ..callback import SelectorCallback
from ..losses.sliced import SlicedWassersteinLoss


class Task(LightningModule):
    """``training_step`` returns ``loss`` to descend on, and ``distance``, which is logged as ``train/loss``."""

    def __init__(self, loss: SlicedWassersteinLoss, selector_callback: SelectorCallback) -> None:
        super().__init__()
        self.loss, self.selector_callback = loss, selector_callback
        self.reported: dict[str, float] = {}  # since whoever keeps the records last emptied it

    def configure_callbacks(self) -> list[Callback]:
        return [self.selector_callback]

    def report(self, metrics: dict[str, float]) -> None:
        """Metrics of the step that has just been made, the same on every rank."""
        self.reported |= metrics
        self.log_dict(metrics, logger=False, rank_zero_only=True, batch_size=1)

    def stored(self) -> dict[str, Any]:
        """Plain values that later commands need from a checkpoint."""
        return {}

    def previews(self) -> dict[str, list[np.ndarray]]:
        """A few clouds that show how training goes."""
        raise NotImplementedError

    def save_results(self, folder: Path, step: int) -> None:
        raise NotImplementedError
