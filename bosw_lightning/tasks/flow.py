"""The gradient flow: ``Z ← Z - step_size · n · ∇SW(Z, Y)``."""

import time
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from .._support.arguments import documenting, require_known
from .._support.errors import log, option, require_count, require_number
from ..callback import SelectorCallback
from ..directions import Selector
from ..io.checkpoint import Checkpoint
from ..losses import SlicedWassersteinLoss, unbiased_sw2
from ..ops import Array, as_pair
from ..plotting import thinned
from ..tools.exact import wasserstein
from ..tools.pairs import single_pair
from .task import Task, selector_arguments

_SNAPSHOT_STEPS = (0, 25, 50, 100, 200)
_ENDLESS, _EPOCH_STEPS = 2**31 - 1, 500
_MOST_EXACT_PAIRS = 25_000_000


@dataclass
class FlowOptions:
    """The flow. The defaults are the paper's.

    Args:
        step_size: The length of a step, in the clouds' units.
        p: The order of the distance.
        exact_every: Score the flow every so many steps, and at its end. With 0, only at its end.
        exact_mean: Slice the centred clouds, and add what their means contribute, which is known exactly.
    """

    step_size: float = 0.01
    p: float = 2.0
    exact_every: int = 100
    exact_mean: bool = False

    def __post_init__(self) -> None:
        require_number(option("model.step_size"), self.step_size, 0, strict=True)
        require_count(option("model.exact_every"), self.exact_every, 0)


def is_small(source: Array, target: Array) -> bool:
    """Whether exact transport takes only seconds."""
    return len(source) * len(target) <= _MOST_EXACT_PAIRS


def _store_as_points(module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    state[f"{prefix}points"] = state.pop(f"{prefix}moving")


def _load_from_points(module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    if f"{prefix}points" in state:
        state[f"{prefix}moving"] = state.pop(f"{prefix}points")


@documenting(FlowOptions)
class GradientFlow(Task):
    """Moves one cloud towards another, down the gradient of their sliced distance. The result is ``points``.

    It needs no data loader, and counts steps: ``Trainer(max_steps=500).fit(flow)``. It logs ``train/loss``,
    ``flow/sw2`` and the exact ``flow/w2_squared``.

    Args:
        source: The cloud that moves, ``(n, d)``.
        target: The one that it moves towards, ``(m, d)``.
        selector: What chooses the directions: a name, an import path or a :class:`Selector`.
        n_projections: The number of directions.
        selector_options: Keywords for the selector.
        seed: The seed of the directions.
        selector_callback: Used in place of a plain :class:`SelectorCallback`.
    """

    options_class: ClassVar[type[FlowOptions]] = FlowOptions
    refresh_steps: ClassVar[int] = 25
    goal: Tensor

    def __init__(
        self,
        source: Array,
        target: Array,
        selector: str | Selector = "abosw",
        n_projections: int = 100,
        *,
        selector_options: dict[str, Any] | None = None,
        seed: int = 0,
        selector_callback: SelectorCallback | None = None,
        **options: Any,
    ) -> None:
        super().__init__(selector_callback)
        own = self.options_class(**require_known(self.options_class, options))
        keywords, values = selector_arguments(selector, selector_options, (self.refresh_steps, "step"))
        self.loss = SlicedWassersteinLoss(
            selector, n_projections, own.p, seed, selector_options=keywords, exact_mean=own.exact_mean
        )
        self._given_dtype = as_pair(source, target).x.dtype
        self.source, self.target = (cloud.numpy().copy() for cloud in single_pair(source, target))
        self.centre = self.target.mean(0)  # float32 would lose the detail of survey coordinates
        self.moving = nn.Parameter(torch.from_numpy(self.source - self.centre).float())
        self.register_buffer("goal", torch.from_numpy(self.target - self.centre).float(), persistent=False)
        self.register_state_dict_post_hook(_store_as_points)
        self.register_load_state_dict_pre_hook(_load_from_points)
        self.snapshots: dict[int, Tensor] = {}
        self.scoring_seconds = 0.0
        self.remember_arguments(values | vars(own) | {"n_projections": n_projections, "seed": seed})
        if not is_small(self.source, self.target):
            log.warning("The clouds are too large for exact transport at every score, so only flow/sw2 is reported.")

    @property
    def points(self) -> Tensor:
        """The moved points, in the input's own coordinates, on the CPU."""
        return torch.from_numpy(self.result()).to(self._given_dtype)

    def result(self) -> np.ndarray:
        return self.moving.detach().cpu().double().numpy() + self.centre

    def score(self) -> dict[str, float]:
        points, target = self.result() - self.centre, self.goal.cpu().double().numpy()
        scores = {"flow/sw2": float(unbiased_sw2(torch.from_numpy(points), torch.from_numpy(target)))}
        return scores | {"flow/w2_squared": wasserstein(points, target) ** 2} if is_small(points, target) else scores

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self.moving], self.hparams["step_size"] * len(self.moving))

    def train_dataloader(self) -> range:
        """A flow sees both clouds whole at each step, so a batch is only a tick."""
        return range(_ENDLESS if self.trainer.max_steps > 0 else _EPOCH_STEPS)

    def training_step(self, batch: int, batch_idx: int) -> dict[str, Tensor]:
        if self.global_step in _SNAPSHOT_STEPS:
            self.snapshots[self.global_step] = torch.from_numpy(thinned(self.moving.detach().cpu().double().numpy()))
        distance = self.loss(self.moving, self.goal)
        return {"loss": distance, "distance": distance.detach()}

    def step_scores(self) -> dict[str, float]:
        every = self.hparams["exact_every"]
        if not (self.is_last_step() or (every and self.global_step % every == 0)):
            return {}
        began, scores = time.perf_counter(), self.score()
        self.scoring_seconds += time.perf_counter() - began
        return scores

    def val_dataloader(self) -> range:
        return range(1)

    def validation_step(self, batch: int, batch_idx: int) -> None:
        if self.trainer.state.fn != "fit":  # while it flows, the steps score it
            self.log_dict(self.score(), batch_size=1, sync_dist=True)

    def predict_step(self, batch: int, batch_idx: int = 0) -> Tensor:
        return self.points

    test_dataloader = predict_dataloader = val_dataloader
    test_step = validation_step

    def on_save_checkpoint(self, checkpoint: Checkpoint) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["snapshots"] = self.snapshots
        checkpoint["clouds"] = {
            name: torch.from_numpy(getattr(self, name)).to(self._given_dtype) for name in ("source", "target")
        }

    def on_load_checkpoint(self, checkpoint: Checkpoint) -> None:
        self.snapshots = checkpoint["snapshots"]

    @classmethod
    def stored_arguments(cls, checkpoint: Checkpoint) -> dict[str, Any]:
        return checkpoint.get("clouds", {})
