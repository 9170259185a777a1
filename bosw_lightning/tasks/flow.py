"""The gradient flow: ``Z ← Z - step_size · n · ∇SW(Z, Y)``."""

import math
import time
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from bosw_lightning.callback import SelectorCallback
from bosw_lightning.core.errors import log, option, require_count, require_number
from bosw_lightning.core.io import write_cloud
from bosw_lightning.core.plotting import Drawn, draw_clouds
from bosw_lightning.core.randomness import thinned
from bosw_lightning.core.sphere.randomise import SCORING_DIRECTIONS
from bosw_lightning.core.transport.limits import is_quick
from bosw_lightning.datamodules.flows import CloudPair
from bosw_lightning.functional import optimal_transport, sliced_wasserstein
from bosw_lightning.nn.directions import Selector
from bosw_lightning.nn.directions.names import Unnamed
from bosw_lightning.nn.losses import SlicedWassersteinLoss
from bosw_lightning.nn.ops import Array, as_pair
from bosw_lightning.nn.tools.inputs import single_pair
from bosw_lightning.stored.migrate import Checkpoint

from .task import Task, selector_arguments

_SNAPSHOT_STEPS = (0, 25, 50, 100, 200)
_ENDLESS = 2**31 - 1
_EPOCH_STEPS = 500
_MOST_SHOWN = 4096
_STEP_SHARE = 0.01  # of the target's radius: the paper's step, for its shapes in the unit ball
_ROUND_NUMBERS = np.array([1, 2, 5, 10])
_APPROACH_STEPS = 150  # in which a source that starts far away comes close
_APPROACH_SHARE = 0.1  # the most of the remaining distance that one such step covers


def _usual_step(source: np.ndarray, target: np.ndarray) -> float:
    """A share of the target's radius, without strays. It is rounded, so that like shapes get the same."""
    radii = [np.linalg.norm(cloud - target.mean(0), axis=1) for cloud in (target, source)]
    radius = min(radii[0].max(), 2 * np.quantile(radii[0], 0.99)) or radii[1].max() * _STEP_SHARE or 1.0
    candidates = _ROUND_NUMBERS * 10.0 ** math.floor(math.log10(radius))
    return float(_STEP_SHARE * candidates[np.abs(np.log(candidates / radius)).argmin()])


def _store_as_points(module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    state[f"{prefix}points"] = state.pop(f"{prefix}moving")


def _load_from_points(module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    if f"{prefix}points" in state:
        state[f"{prefix}moving"] = state.pop(f"{prefix}points")


def _sw2(x: np.ndarray, y: np.ndarray) -> float:
    return float(sliced_wasserstein(x, y, n_projections=SCORING_DIRECTIONS))


class GradientFlow(Task):
    """Moves one cloud towards another, down the gradient of their sliced distance. The result is ``points``.

    It needs no data loader, and counts steps: ``Trainer(max_steps=500).fit(flow)``. It logs ``train/loss``,
    ``flow/sw2`` and the exact ``flow/w2_squared``.

    Args:
        source: The cloud that moves, ``(n, d)``.
        target: The one that it moves towards, ``(m, d)``.
        selector: What chooses the directions: a name (focus), an import path or a :class:`Selector`.
        n_projections: The number of directions.
        step_size: The length of a step, in the clouds' units. By default a hundredth of the target's radius, and
            longer while the source is far from it.
        p: The order of the distance.
        exact_every: Score the flow every so many steps, and at its end. With 0, only at its end.
        exact_mean: Slice the centred clouds, and add what their means contribute, which is known exactly.
        selector_options: Keywords for the selector.
        seed: The seed of the directions.
        selector_callback: Used in place of a plain :class:`SelectorCallback`.
    """

    task_name = "flow"
    refresh_steps = 25
    monitor = "flow/sw2"
    data_class: ClassVar[type] = CloudPair
    linked = (
        "source",
        "target",
        "n_colors",
        "selector",
        "n_projections",
        "selector_options",
        "seed",
        "selector_callback",
    )
    cosmetic = ("exact_every",)
    defaults = {"trainer.accelerator": "cpu", "trainer.devices": 1, "trainer.max_epochs": -1, "trainer.max_steps": 500}
    defaults |= {"selector.name": "focus"}
    goal: Tensor

    def __init__(
        self,
        source: Array,
        target: Array,
        selector: str | Selector | None = None,
        n_projections: int = 100,
        *,
        step_size: float | None = None,
        p: float = 2.0,
        exact_every: int = 100,
        exact_mean: bool = False,
        selector_options: dict[str, Any] | None = None,
        seed: int = 0,
        selector_callback: SelectorCallback | None = None,
    ) -> None:
        arguments = self.arguments_in(locals())
        super().__init__(selector_callback)
        if step_size is not None:
            require_number(option("model.step_size"), step_size, 0, strict=True)
        require_count(option("model.exact_every"), exact_every, 0)
        selector = Unnamed(self.defaults["selector.name"]) if selector is None else selector
        keywords, described = selector_arguments(selector, selector_options, (self.refresh_steps, "step"))
        self.loss = SlicedWassersteinLoss(
            selector, n_projections, p, seed, selector_options=keywords, exact_mean=exact_mean
        )
        self._given_dtype = as_pair(source, target).x.dtype
        self.source, self.target = (cloud.numpy().copy() for cloud in single_pair(source, target))
        self.dim = self.target.shape[1]
        self.centre = self.target.mean(0)  # float32 would lose the detail of survey coordinates
        self.moving = nn.Parameter(torch.from_numpy(self.source - self.centre).float())
        self.register_buffer("goal", torch.from_numpy(self.target - self.centre).float(), persistent=False)
        self.register_state_dict_post_hook(_store_as_points)
        self.register_load_state_dict_pre_hook(_load_from_points)
        self.step_size = step_size or _usual_step(self.source, self.target)
        self.longest_step = self.step_size
        if step_size is None:  # a step lowers the distance by about its length over the dimension
            apart = _sw2(thinned(self.source, _MOST_SHOWN), thinned(self.target, _MOST_SHOWN))
            self.longest_step = max(self.step_size, apart * self.dim / _APPROACH_STEPS)
        self.snapshots: dict[int, Tensor] = {}
        self.remember_arguments(arguments | described)
        if not is_quick(len(self.source), len(self.target), self.target.shape[1], 0):
            log.warning("The clouds are too large for exact transport at every score, so only flow/sw2 is reported.")

    @property
    def points(self) -> Tensor:
        """The moved points, in the input's own coordinates, on the CPU."""
        return torch.from_numpy(self.result()).to(self._given_dtype)

    def result(self) -> np.ndarray:
        return self.moving.detach().cpu().double().numpy() + self.centre

    def score(self) -> dict[str, float]:
        points = self.result() - self.centre
        target = self.goal.cpu().double().numpy()
        scores = {"flow/sw2": _sw2(points, target)}
        if is_quick(len(points), len(target), target.shape[1], 0):
            is_finite = np.isfinite(points).all()
            scores["flow/w2_squared"] = (
                float(optimal_transport(points, target, p=2, tolerance=0).distance) ** 2 if is_finite else math.nan
            )
        return scores

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self.moving], self.step_size * len(self.moving))

    def train_dataloader(self) -> range:
        """A flow sees both clouds whole at each step, so a batch is only a tick."""
        return range(_ENDLESS if self.trainer.max_steps > 0 else _EPOCH_STEPS)

    def training_step(self, batch: int, batch_idx: int) -> Any:
        if self.global_step in _SNAPSHOT_STEPS:
            shown = thinned(self.moving.detach().cpu().double().numpy(), _MOST_SHOWN)
            self.snapshots[self.global_step] = torch.from_numpy(shown)
        distance = self.loss(self.moving, self.goal)
        if self.longest_step == self.step_size:
            return distance
        step = (_APPROACH_SHARE * self.dim * distance.detach()).clamp(self.step_size, self.longest_step)
        return {"loss": distance * step / self.step_size, "distance": distance.detach()}

    def step_scores(self) -> dict[str, float]:
        every = self.hparams["exact_every"]
        if not (self.is_last_step() or (every and self.global_step % every == 0)):
            return {}
        began = time.perf_counter()
        scores = self.score()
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

    def previews(self, data: object) -> tuple[dict[str, list[Drawn]], list[str]]:
        return {"input": [Drawn(self.target - self.centre)], "reconstruction": [Drawn(self.result() - self.centre)]}, []

    def save_results(self, folder: Path, data: object, step: int) -> None:
        write_cloud(folder / "final.npy", self.result())
        stages = {f"step {taken}": cloud.numpy()[:, : self.dim] for taken, cloud in self.snapshots.items()}
        stages |= {f"step {step}": self.result() - self.centre, "target": self.target - self.centre}
        draw_clouds(folder / "figures" / "flow.png", {"": list(stages.values())}, list(stages))
