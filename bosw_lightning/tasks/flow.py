"""The gradient flow: ``Z ← Z - step_size · n · ∇SW(Z, Y)``."""

import time
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn

from bosw_lightning.callback import SelectorCallback
from bosw_lightning.core.datasets.stacks import cache_key
from bosw_lightning.core.errors import BoswError, log, option, require_count, require_number
from bosw_lightning.core.io import write_cloud
from bosw_lightning.core.plotting import Drawn, draw_clouds
from bosw_lightning.core.randomness import thinned
from bosw_lightning.core.transport.matching import best_plan, is_matched
from bosw_lightning.datamodules.pairs import CloudPair
from bosw_lightning.nn.directions import Selector
from bosw_lightning.nn.losses import SlicedWassersteinLoss, unbiased_sw2
from bosw_lightning.nn.ops import Array, as_pair
from bosw_lightning.nn.tools.pairs import single_pair
from bosw_lightning.stored.checkpoints import Checkpoint

from .task import Task, selector_arguments

_SNAPSHOT_STEPS = (0, 25, 50, 100, 200)
_ENDLESS, _EPOCH_STEPS = 2**31 - 1, 500
_MOST_MATCHED, _MOST_EXACT_PAIRS = 20_000, 25_000_000


def fingerprint_of(source: np.ndarray, target: np.ndarray) -> str:
    return cache_key(source.tobytes(), target.tobytes())


def is_small(source: Array, target: Array) -> bool:
    """Whether exact transport takes only seconds."""
    n, m = len(source), len(target)
    return max(n, m) <= _MOST_MATCHED if is_matched(n, m) else n * m <= _MOST_EXACT_PAIRS


def _store_as_points(module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    state[f"{prefix}points"] = state.pop(f"{prefix}moving")


def _load_from_points(module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    if f"{prefix}points" in state:
        state[f"{prefix}moving"] = state.pop(f"{prefix}points")


class GradientFlow(Task):
    """Moves one cloud towards another, down the gradient of their sliced distance. The result is ``points``.

    It needs no data loader, and counts steps: ``Trainer(max_steps=500).fit(flow)``. It logs ``train/loss``,
    ``flow/sw2`` and the exact ``flow/w2_squared``. The defaults are the paper's.

    Args:
        source: The cloud that moves, ``(n, d)``.
        target: The one that it moves towards, ``(m, d)``.
        selector: What chooses the directions: a name, an import path or a :class:`Selector`.
        n_projections: The number of directions.
        step_size: The length of a step, in the clouds' units.
        p: The order of the distance.
        exact_every: Score the flow every so many steps, and at its end. With 0, only at its end.
        exact_mean: Slice the centred clouds, and add what their means contribute, which is known exactly.
        selector_options: Keywords for the selector.
        seed: The seed of the directions.
        selector_callback: Used in place of a plain :class:`SelectorCallback`.
    """

    task_name, refresh_steps, headline = "flow", 25, "flow/sw2"
    data_class: ClassVar[type] = CloudPair
    linked = (
        "source",
        "target",
        "n_colors",
        "rules",
        "selector",
        "n_projections",
        "selector_options",
        "seed",
        "selector_callback",
    )
    cosmetic = ("exact_every",)
    defaults = {"trainer.accelerator": "cpu", "trainer.devices": 1, "trainer.max_epochs": -1, "trainer.max_steps": 500}
    goal: Tensor

    def __init__(
        self,
        source: Array,
        target: Array,
        selector: str | Selector = "abosw",
        n_projections: int = 100,
        *,
        step_size: float = 0.01,
        p: float = 2.0,
        exact_every: int = 100,
        exact_mean: bool = False,
        selector_options: dict[str, Any] | None = None,
        seed: int = 0,
        selector_callback: SelectorCallback | None = None,
    ) -> None:
        arguments = self.arguments_in(locals())
        super().__init__(selector_callback)
        require_number(option("model.step_size"), step_size, 0, strict=True)
        require_count(option("model.exact_every"), exact_every, 0)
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
        self.snapshots: dict[int, Tensor] = {}
        self.remember_arguments(arguments | described)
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
        if not is_small(points, target):
            return scores
        return scores | {"flow/w2_squared": best_plan(points, target, 2.0, 0.0).distance ** 2}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self.moving], self.hparams["step_size"] * len(self.moving))

    def train_dataloader(self) -> range:
        """A flow sees both clouds whole at each step, so a batch is only a tick."""
        return range(_ENDLESS if self.trainer.max_steps > 0 else _EPOCH_STEPS)

    def training_step(self, batch: int, batch_idx: int) -> Tensor:
        if self.global_step in _SNAPSHOT_STEPS:
            self.snapshots[self.global_step] = torch.from_numpy(
                thinned(self.moving.detach().cpu().double().numpy(), 4096)
            )
        return self.loss(self.moving, self.goal)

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

    def check_trainer(self, trainer: Trainer) -> None:
        if trainer.world_size > 1 or trainer.accumulate_grad_batches > 1:
            raise BoswError(
                "a flow has one pair of clouds, so it runs on one device with no accumulation. Leave those out."
            )
        if trainer.max_steps < 1:
            raise BoswError(f"a flow counts steps, not epochs. Set {option('trainer.max_steps')}.")

    def start_from(self, checkpoint: Checkpoint) -> None:
        raise BoswError(f"a flow has no weights to start from. Leave out {option('init_from')}.")

    def data_summary(self) -> str:
        return f"Moving {len(self.source):,} points towards {len(self.target):,}, in {self.dim} dimensions."

    def data_identity(self) -> dict[str, Any]:
        return {"fingerprint": fingerprint_of(self.source, self.target)}

    def previews(self, data: object) -> tuple[dict[str, list[Drawn]], list[str]]:
        return {"input": [Drawn(self.target - self.centre)], "reconstruction": [Drawn(self.result() - self.centre)]}, []

    def save_results(self, folder: Path, data: object, step: int) -> None:
        write_cloud(folder / "final.npy", self.result())
        stages = {f"step {at}": cloud.numpy()[:, : self.dim] for at, cloud in self.snapshots.items()}
        stages |= {f"step {step}": self.result() - self.centre, "target": self.target - self.centre}
        draw_clouds(folder / "figures" / "flow.png", {"": list(stages.values())}, list(stages))
