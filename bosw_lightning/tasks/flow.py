"""The gradient flow: ``Z ← Z - step_size · n · ∇SW(Z, Y)``."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._support.errors import log, require_count, require_number
from ..callback import SelectorCallback
from ..datamodules.pairs import PairDataModule
from ..io import write_cloud
from ..losses.sliced import SlicedWassersteinLoss, unbiased_sw2
from ..plotting import draw_clouds, thinned
from ..tools.exact import wasserstein
from .task import Task

_SNAPSHOT_STEPS = (0, 25, 50, 100, 200)


@dataclass
class FlowOptions:
    """The flow. The defaults are the paper's.

    Args:
        step_size: The length of a step, in the clouds' units.
        p: The order of the distance.
        exact_every: Score the flow every so many steps, and at its end. With 0, only at its end.
    """

    step_size: float = 0.01
    p: float = 2.0
    exact_every: int = 100

    def __post_init__(self) -> None:
        require_number("--model.step_size", self.step_size, 0, strict=True)
        require_count("--model.exact_every", self.exact_every, 0)


class GradientFlow(Task):
    target: Tensor

    def __init__(
        self,
        options: FlowOptions,
        data: PairDataModule,
        loss: SlicedWassersteinLoss,
        selector_callback: SelectorCallback,
    ) -> None:
        super().__init__(loss, selector_callback)
        self.options = options
        self.centre = data.target.mean(0)  # float32 would lose the detail of survey coordinates
        self.points = nn.Parameter(torch.from_numpy(data.source - self.centre).float())
        self.register_buffer("target", torch.from_numpy(data.target - self.centre).float(), persistent=False)
        self.snapshots: dict[int, Tensor] = {}
        self.scoring_seconds = 0.0
        self.is_small = data.is_small
        if not self.is_small:
            log.warning("The clouds are too large for exact transport at every score, so only flow/sw2 is reported.")

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self.points], self.options.step_size * len(self.points))

    def training_step(self, batch: int, batch_idx: int) -> dict[str, Tensor]:
        if self.global_step in _SNAPSHOT_STEPS:
            self.snapshots[self.global_step] = torch.from_numpy(thinned(_array(self.points)))
        distance = self.loss(self.points, self.target)
        return {"loss": distance, "distance": distance.detach()}

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        step, every = self.global_step, self.options.exact_every
        if step == self.trainer.max_steps or (every and step % every == 0):
            began = time.perf_counter()
            self.report(self.score())
            self.scoring_seconds += time.perf_counter() - began

    def result(self) -> np.ndarray:
        """The moved points, in the input's own coordinates."""
        return _array(self.points) + self.centre

    def score(self) -> dict[str, float]:
        points, target = self.result() - self.centre, _array(self.target)
        scores = {"flow/sw2": float(unbiased_sw2(torch.from_numpy(points), torch.from_numpy(target)))}
        return scores | {"flow/w2_squared": wasserstein(points, target) ** 2} if self.is_small else scores

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["snapshots"] = self.snapshots

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.snapshots = checkpoint["snapshots"]

    def previews(self) -> dict[str, list[np.ndarray]]:
        return {"input": [_array(self.target)], "reconstruction": [_array(self.points)]}

    def save_results(self, folder: Path, step: int) -> None:
        write_cloud(folder / "final.npy", self.result())
        stages = {f"step {at}": cloud.numpy()[:, : len(self.centre)] for at, cloud in self.snapshots.items()}
        stages |= {f"step {step}": _array(self.points), "target": _array(self.target)}
        draw_clouds(folder / "figures" / "flow.png", {"": list(stages.values())}, list(stages))


def _array(points: Tensor) -> np.ndarray:
    return points.detach().cpu().double().numpy().copy()
