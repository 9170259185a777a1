"""The point-cloud autoencoder."""

import dataclasses
import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._support.errors import require_count, require_number, unknown
from ..callback import SelectorCallback, progress_of
from ..datamodules.clouds import PointCloudDataModule
from ..losses.sliced import SlicedWassersteinLoss
from ..metrics import Chamfer, ExactTransport, SlicedWasserstein
from ..models import PointNetAutoencoder
from ..plotting import draw_clouds
from ..tools.exact import MOST_PAIRS
from .task import Task

_WARM_UP = 0.05  # of the run, under the cosine schedule


@dataclass
class AutoencoderOptions:
    """The network and its optimiser. The defaults are the paper's.

    Args:
        optimizer: sgd, adam or adamw.
        lr: The learning rate.
        momentum: SGD's momentum, or Adam's first beta.
        weight_decay: The weight decay.
        schedule: constant, or cosine: a short warm-up, then down to zero at the end of the run.
        latent_dim: The length of a code.
        p: The order of the distance.
        lean: Use the lean encoder, which gives the same result in less time and memory.
        exact_clouds: How many evaluation clouds get exact transport (val/w2, val/emd) during training.
    """

    optimizer: str = "sgd"
    lr: float = 1e-3
    momentum: float = 0.9
    weight_decay: float = 5e-4
    schedule: str = "constant"
    latent_dim: int = 256
    p: float = 2.0
    lean: bool = True
    exact_clouds: int = 8

    def __post_init__(self) -> None:
        self.optimizer, self.schedule = self.optimizer.lower(), self.schedule.lower()
        for name, known in (("optimizer", ("sgd", "adam", "adamw")), ("schedule", ("constant", "cosine"))):
            if getattr(self, name) not in known:
                raise unknown(f"--model.{name}", getattr(self, name), known)
        require_number("--model.lr", self.lr, 0, strict=True)
        require_number("--model.momentum", self.momentum, 0, 0.9999)
        require_number("--model.weight_decay", self.weight_decay, 0)
        require_count("--model.latent_dim", self.latent_dim, most=65536)
        require_count("--model.exact_clouds", self.exact_clouds, 0)


def _spread(count: int, among: int) -> list[int]:
    return np.linspace(0, among, min(count, among), endpoint=False).astype(int).tolist()


class Autoencoder(Task):
    def __init__(
        self,
        options: AutoencoderOptions,
        data: PointCloudDataModule,
        loss: SlicedWassersteinLoss,
        selector_callback: SelectorCallback,
    ) -> None:
        super().__init__(loss, selector_callback)
        self.options, self.data, how = options, data, data.preprocessing
        self.network = PointNetAutoencoder(how.n_points, how.dim, options.latent_dim, options.lean)
        self.scores = nn.ModuleList([SlicedWasserstein(), Chamfer()])
        self.exact = ExactTransport()
        self.exact_subset = _spread(options.exact_clouds * (how.n_points**2 <= MOST_PAIRS), len(data.eval_set))

    def forward(self, clouds: Tensor) -> Tensor:
        return self.network(clouds)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        options = self.options
        if options.optimizer == "sgd":
            return torch.optim.SGD(self.parameters(), options.lr, options.momentum, weight_decay=options.weight_decay)
        kind = torch.optim.Adam if options.optimizer == "adam" else torch.optim.AdamW
        fused = self.device.type == "cpu" and "16" not in str(self.trainer.precision)  # clipping rules it out under AMP
        betas = options.momentum, 0.99
        return kind(self.parameters(), options.lr, betas, weight_decay=options.weight_decay, fused=fused or None)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        if self.options.schedule == "cosine":  # derived from the step, so there is nothing to restore
            done = progress_of(self.trainer)
            share = min(1, 0.05 + done / _WARM_UP) * (1 + math.cos(math.pi * done)) / 2
            for group in self.trainer.optimizers[0].param_groups:
                group["lr"] = self.options.lr * share

    def training_step(self, clouds: Tensor, batch_idx: int) -> dict[str, Tensor]:
        distance = self.loss(self(clouds), clouds)
        return {"loss": math.sqrt(clouds.shape[1]) * distance, "distance": distance.detach()}

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        if self.global_step == self.trainer.estimated_stepping_batches:  # always score the final weights
            self.trainer.should_stop, self.trainer.check_val_every_n_epoch = True, 1

    def validation_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> None:
        clouds, index = batch
        rebuilt = self(clouds)
        for metric in self.scores:
            metric.update(rebuilt[index >= 0], clouds[index >= 0])  # type: ignore[operator]
        chosen = torch.isin(index, index.new_tensor(self.exact_subset))
        self.exact.update(rebuilt[chosen], clouds[chosen])

    def on_validation_epoch_end(self) -> None:
        values: dict[str, Tensor] = {}
        metric: Any
        for metric in [*self.scores, self.exact] if self.exact_subset else self.scores:
            with warnings.catch_warnings(action="ignore"):
                values |= metric.compute()
            metric.reset()
        if not self.trainer.sanity_checking:
            self.report({f"val/{name}": float(value) for name, value in values.items()})

    def stored(self) -> dict[str, Any]:
        return {
            "preprocessing": dataclasses.asdict(self.data.preprocessing),
            "data": dataclasses.asdict(self.data.options),
        }

    def _shown(self) -> list[int]:
        """Up to eight evaluation clouds, of different classes where there are any."""
        firsts = {entry.label: index for index, entry in reversed(list(enumerate(self.data.eval_set.entries)))}
        choice = sorted(firsts.values()) if len(firsts) >= 4 else list(range(len(self.data.eval_set)))
        return [choice[at] for at in _spread(8, len(choice))]

    @torch.no_grad()
    def previews(self) -> dict[str, list[np.ndarray]]:
        clouds = np.stack([self.data.evaluation[index][0] for index in self._shown()])
        was_training, weight = self.network.training, next(self.parameters())
        rebuilt = self.network.eval()(torch.from_numpy(clouds).to(weight))
        self.network.train(was_training)
        return {"input": list(clouds), "reconstruction": list(rebuilt.float().cpu().numpy())}

    def save_results(self, folder: Path, step: int) -> None:
        entries = [self.data.eval_set.entries[index] for index in self._shown()]
        titles = [entry.label or entry.name for entry in entries]
        draw_clouds(folder / "figures" / "reconstructions.png", {**self.previews()}, titles)
