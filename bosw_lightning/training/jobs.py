"""For each task: its module and data, built from a run's settings, and the files that show its result."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer

from .._support.errors import BoswError, option
from ..data.options import DataOptions
from ..data.pairs import CloudPair, ImageOptions, PairOptions, open_clouds, open_images
from ..data.stacks import cache_key
from ..datamodules import ShapeNetDataModule
from ..datamodules.sampler import global_batch
from ..io import write_cloud
from ..io.images import write_image
from ..plotting import draw_clouds, draw_images
from ..tasks import Autoencoder, ColorTransfer, GradientFlow
from ..tasks.scoring import spread
from ..tasks.task import Task
from ..tools.recolor import recolored


def fingerprint_of(pair: CloudPair | GradientFlow) -> str:
    return cache_key(pair.source.tobytes(), pair.target.tobytes())


class FinalValidation(Callback):
    """Scores the final weights, even if the run ends within an epoch or between two validations."""

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if trainer.global_step == trainer.estimated_stepping_batches:
            trainer.should_stop, trainer.check_val_every_n_epoch = True, 1


class SeedEachStep(Callback):
    """Derives torch's own random numbers from the step, so that a network with dropout resumes exactly too."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, batch: Any, batch_idx: int) -> None:
        seed = int(
            np.random.SeedSequence((self.seed, trainer.current_epoch, batch_idx, trainer.global_rank)).generate_state(
                1
            )[0]
        )
        (torch.default_generator.manual_seed if pl_module.device.type == "cpu" else torch.manual_seed)(seed)


class Job(ABC):
    """``arguments`` are the module's: the model's options, the selector's, and the seed."""

    task: Task
    datamodule: ShapeNetDataModule | None = None
    dim: int

    @abstractmethod
    def __init__(self, data: Any, arguments: dict[str, Any], demo: bool) -> None: ...

    @staticmethod
    def has_input(data: Any) -> bool:
        return data.source is not None or data.target is not None

    @abstractmethod
    def describe(self) -> str: ...

    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """What about the data changes the result."""

    @abstractmethod
    def adapt(self, trainer: Trainer) -> None:
        """Refuse a Trainer that does not suit the task, and add the callbacks that it needs."""

    @abstractmethod
    def previews(self) -> dict[str, list[np.ndarray]]:
        """A few clouds that show how training goes."""

    @abstractmethod
    def save_results(self, folder: Path, step: int) -> None: ...


class AutoencoderJob(Job):
    datamodule: ShapeNetDataModule

    def __init__(self, data: DataOptions, arguments: dict[str, Any], demo: bool) -> None:
        self.datamodule = ShapeNetDataModule(**vars(data), seed=arguments["seed"], demo=demo)
        self.sets, self.options = self.datamodule.sets, self.datamodule.options
        self.dim = self.sets.preprocessing.dim
        self.task = Autoencoder(data.n_points, self.dim, **arguments)

    @staticmethod
    def has_input(data: DataOptions) -> bool:
        return ShapeNetDataModule.has_input(data)

    def describe(self) -> str:
        train, evaluation, how, eval_up_axis = self.sets
        lines = [
            f"Training on {len(train):,} clouds of {train.source} ({train.layout}, {how.up_axis.upper()} up); "
            f"scoring on {len(evaluation):,} of {evaluation.source} ({eval_up_axis.upper()} up)."
        ]
        for clouds in {each.source: each for each in (train, evaluation) if each.passed_over}.values():
            lines += [f"In {clouds.source}: {clouds.files:,} files used", *(f"  {line}" for line in clouds.account())]
        return "\n".join(lines)

    def identity(self) -> dict[str, Any]:
        kept = "batch_size n_points columns align shared_scale rotate stretch jitter crop partial_views".split()
        facts = {"up_axis": self.sets.preprocessing.up_axis, "fingerprint": self.sets.train.fingerprint()}
        facts["evaluation_set"] = f"{self.sets.evaluation.fingerprint()}, {self.sets.eval_up_axis} up"
        return {name: getattr(self.options, name) for name in kept} | facts

    def adapt(self, trainer: Any) -> None:
        global_batch(self.options.batch_size, len(self.sets.train), trainer.world_size)
        trainer.callbacks += [SeedEachStep(self.datamodule.seed), FinalValidation()]

    def _shown(self) -> list[int]:
        """Up to eight evaluation clouds, of different classes where there are any."""
        firsts = {entry.label: index for index, entry in reversed(list(enumerate(self.sets.evaluation.entries)))}
        choice = sorted(firsts.values()) if len(firsts) >= 4 else list(range(len(self.sets.evaluation)))
        return [choice[at] for at in spread(8, len(choice))]

    @torch.no_grad()
    def previews(self) -> dict[str, list[np.ndarray]]:
        _, evaluation, how, up_axis = self.sets
        examples, network = (
            [how.example(evaluation, index, up_axis) for index in self._shown()],
            self.task.get_submodule("network"),
        )
        clouds, was_training = torch.from_numpy(np.stack([example.cloud for example in examples])), network.training
        rebuilt = network.eval().forward(clouds.to(self.task.device, self.task.dtype))  # type: ignore[arg-type]
        network.train(was_training)
        shown = {"input": list(clouds.numpy()), "reconstruction": list(rebuilt.float().cpu().numpy())}
        return shown | {"whole": [example.target for example in examples]} if how.margin > 1 else shown

    def save_results(self, folder: Path, step: int) -> None:
        entries = [self.sets.evaluation.entries[index] for index in self._shown()]
        draw_clouds(folder / "figures" / "reconstructions.png", self.previews(), [e.label or e.name for e in entries])


class FlowJob(Job):
    task: GradientFlow

    def __init__(self, data: PairOptions, arguments: dict[str, Any], demo: bool) -> None:
        self.task = GradientFlow(*open_clouds(data, demo), **arguments)
        self.dim = len(self.task.centre)

    def describe(self) -> str:
        return f"Moving {len(self.task.source):,} points towards {len(self.task.target):,}, in {self.dim} dimensions."

    def identity(self) -> dict[str, Any]:
        return {"fingerprint": fingerprint_of(self.task)}

    def adapt(self, trainer: Trainer) -> None:
        if trainer.world_size > 1 or trainer.accumulate_grad_batches > 1:
            raise BoswError(
                "a flow has one pair of clouds, so it runs on one device with no accumulation. Leave those out."
            )
        if trainer.max_steps < 1:
            raise BoswError(f"a flow counts steps, not epochs. Set {option('trainer.max_steps')}.")

    def previews(self) -> dict[str, list[np.ndarray]]:
        flow = self.task
        return {"input": [flow.target - flow.centre], "reconstruction": [flow.result() - flow.centre]}

    def save_results(self, folder: Path, step: int) -> None:
        write_cloud(folder / "final.npy", self.task.result())
        stages = {f"step {at}": cloud.numpy()[:, : self.dim] for at, cloud in self.task.snapshots.items()}
        (target,), (moved,) = self.previews().values()
        stages |= {f"step {step}": moved, "target": target}
        draw_clouds(folder / "figures" / "flow.png", {"": list(stages.values())}, list(stages))


class ColorJob(FlowJob):
    def __init__(self, data: ImageOptions, arguments: dict[str, Any], demo: bool) -> None:
        self.picture, self.style = open_images(data, demo)
        self.task, self.dim = ColorTransfer(self.picture, self.style, n_colors=data.n_colors, **arguments), 3

    def save_results(self, folder: Path, step: int) -> None:
        picture = recolored(self.picture, self.task.source, self.task.result())
        write_cloud(folder / "final.npy", self.task.result())
        write_image(folder / "result.png", picture)
        images = {"source": self.picture.rgb, "result": picture.rgb, "style": self.style.rgb}
        draw_images(folder / "figures" / "color.png", images, 3)
