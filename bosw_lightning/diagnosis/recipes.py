"""Trains a shipped recipe on generated shapes under a stock Trainer, and measures how busy it keeps the device."""

import math
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import lightning
import numpy as np
import torch
import yaml
from torch.profiler import ProfilerActivity, profile

from bosw_lightning.core.datasets.demo import demo_cloud
from bosw_lightning.core.io.write import write_cloud
from bosw_lightning.datamodules.clouds import PointCloudDataModule
from bosw_lightning.lightning_internals import quieten_lightning
from bosw_lightning.nn.ops.backends.choice import backend_for
from bosw_lightning.tasks import TASKS, Autoencoder
from bosw_lightning.training.config_files import shipped_configs
from bosw_lightning.training.launchers import plain_environment

_KINDS = 64  # of generated shapes
_SMALL_POINTS = 32


class Workload(NamedTuple):
    """``steps`` are timed, after ``warm_up`` steps that compile the kernels. As many again are profiled."""

    batch_size: int
    n_points: int
    warm_up: int
    steps: int
    projections: int | None = None  # in place of the recipe's


class RecipeResult(NamedTuple):
    backend: str
    first_loss: float
    last_loss: float
    steps_per_second: float
    idle_share: float | None = None
    launches: float | None = None
    peak_gigabytes: float | None = None


class _Stopwatch(lightning.Callback):
    """The profiler slows the host, so it measures the device's busy time in other steps than those that are timed."""

    def __init__(self, workload: Workload, device: torch.device) -> None:
        self.workload = workload
        self.device = device
        self.marks: list[float] = []
        self.losses: list[torch.Tensor] = []
        self.profiler = profile(activities=[ProfilerActivity.CUDA]) if device.type == "cuda" else None
        self.profiled = workload.warm_up if self.profiler else 0

    def on_train_batch_end(self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        self.losses.append(outputs["distance"])
        timed = trainer.global_step - self.workload.warm_up
        if timed in (0, self.workload.steps, self.workload.steps + self.profiled):
            if self.device.type == "cuda":
                torch.cuda.synchronize(self.device)
            self.marks.append(time.perf_counter())
        if self.profiler and timed == self.workload.steps:
            self.profiler.start()
        elif self.profiler and timed == self.workload.steps + self.profiled:
            self.profiler.stop()

    def result(self) -> RecipeResult:
        seconds = (self.marks[1] - self.marks[0]) / self.workload.steps
        result = RecipeResult(backend_for(self.device), float(self.losses[0]), float(self.losses[-1]), 1 / seconds)
        if not self.profiler:
            return result
        result = result._replace(peak_gigabytes=torch.cuda.max_memory_allocated(self.device) / 1e9)
        kernels = [event for event in self.profiler.events() or () if event.device_type.name == "CUDA"]
        if not kernels:  # some nodes do not allow profiling
            return result
        busy = sum(event.time_range.elapsed_us() for event in kernels) / 1e6 / self.profiled
        return result._replace(idle_share=max(0.0, 1 - busy / seconds), launches=len(kernels) / self.profiled)


def _task_of(config: str, workload: Workload) -> Autoencoder:
    recipe = yaml.safe_load(shipped_configs()[config].read_bytes())
    selector = recipe["selector"]
    projections = workload.projections or selector["n_projections"]
    return Autoencoder(workload.n_points, selector=selector["name"], n_projections=projections, **recipe["model"])


def _trainer(device: torch.device, count: int, **options: Any) -> lightning.Trainer:
    """On ``count`` devices, of which this is the first."""
    others = [index for index in range(torch.cuda.device_count()) if index != (device.index or 0)]
    return lightning.Trainer(
        accelerator=device.type,
        devices=[device.index or 0, *others][:count] if device.type == "cuda" else count,
        strategy="ddp_spawn" if count > 1 else "auto",
        plugins=plain_environment(is_alone=True),
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        num_sanity_val_steps=0,
        **options,
    )


def validate_task(name: str, device: torch.device, count: int) -> float:
    """Take a step of a task and validate it, on ``count`` devices; a flow has only one. Returns its main score."""
    quieten_lightning()
    lightning.seed_everything(0, verbose=False)
    kind: Any = TASKS[name]
    shapes = np.stack([demo_cloud(index, _SMALL_POINTS) for index in range(11)]).astype(np.float32)
    with tempfile.TemporaryDirectory() as folder:
        if name in ("flow", "color"):
            trainer = _trainer(device, 1, max_steps=1, default_root_dir=folder)
            task = kind(shapes[0], shapes[1], n_projections=4)
            trainer.fit(task)
        else:
            for index, shape in enumerate(shapes):
                write_cloud(
                    Path(folder, "shapes", "train" if index < 8 else "val", "ab"[index % 2], f"{index}.npy"), shape
                )
            data = PointCloudDataModule(Path(folder, "shapes"), batch_size=4, n_points=_SMALL_POINTS, labels=True)
            sizes = {"n_classes": 2} if name == "classifier" else {"n_projections": 4}
            task = kind(n_points=_SMALL_POINTS, latent_dim=16, encoder="pointnet", **sizes)
            trainer = _trainer(device, count, max_epochs=1, limit_train_batches=1, default_root_dir=folder)
            trainer.fit(task, data)
    score = float(trainer.callback_metrics[task.monitor or ""])
    if not math.isfinite(score):
        raise FloatingPointError(f"{task.monitor} is {score}")
    return score


def train_recipe(config: str, precision: str, device: torch.device, workload: Workload) -> RecipeResult:
    quieten_lightning()
    lightning.seed_everything(0, verbose=False)
    if device.type == "cuda":
        torch.cuda.init()
        torch.cuda.reset_peak_memory_stats(device)
    watch = _Stopwatch(workload, device)
    steps = workload.warm_up + workload.steps + watch.profiled
    shapes = np.stack([demo_cloud(index, workload.n_points) for index in range(_KINDS)]).astype(np.float32)
    trainer = _trainer(device, 1, precision=precision, max_steps=steps, limit_val_batches=0, callbacks=[watch])
    with tempfile.TemporaryDirectory() as folder:
        train = Path(folder, "shapes.npy")
        held_out = Path(folder, "others.npy")
        np.save(train, np.resize(shapes[2:], (min(steps, 32) * workload.batch_size, *shapes.shape[1:])))
        np.save(held_out, shapes[:2])
        data = PointCloudDataModule(
            train, eval_root=held_out, batch_size=workload.batch_size, n_points=workload.n_points
        )
        trainer.fit(_task_of(config, workload), data)
    result = watch.result()
    if not math.isfinite(result.last_loss):
        raise FloatingPointError(f"the loss went from {result.first_loss:.3g} to {result.last_loss}")
    return result
