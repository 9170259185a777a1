"""The DataModules."""

import dataclasses
import inspect
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import torch
from lightning.pytorch import LightningDataModule, Trainer
from torch.utils.data import DataLoader

from bosw_lightning.core.datasets.cloudset import CloudSet
from bosw_lightning.core.errors import BoswError, log, option
from bosw_lightning.core.imports import import_class, import_path_of
from bosw_lightning.core.machine import usable_cores
from bosw_lightning.stored.migrate import Checkpoint

from .augmentation import Jitter, TurnAndStretch
from .batches import ScoringBatches, TrainingBatches
from .loader import loader_of
from .options import DataOptions, default_location, named_path
from .preprocessing import Preprocessing
from .protocol import RunData
from .record import ShapeRecord, recorded_shapes
from .sampler import OrderedClouds, ShuffledBatches, global_batch, rank_and_ranks
from .sets import Scored, Sets, open_sets
from .transforms import Transform

_HOST_BYTES = 2 << 30  # for all ranks of a node together
_DECISIVE = "batch_size n_points labels features columns align shared_scale rotate mirror stretch jitter".split()
_DECISIVE += ["crop", "partial_views", "depth_views"]


@dataclass(eq=False)
class PointCloudDataModule(DataOptions, RunData, LightningDataModule):
    """The sets to train, validate and test on, from a folder, a manifest or a file. Prediction uses the test set.

    Every loader gives a :class:`CloudBatch`, whose clouds are centred and in the unit ball. A shape that is also in the
    training set, even as a rounded copy, is left out of validation and testing.
    """

    __doc__ = inspect.cleandoc(__doc__) + "\n\nArgs:" + str(inspect.getdoc(DataOptions)).partition("Args:")[2]
    default_root: ClassVar[str] = "points"
    default_eval_root: ClassVar[str | None] = None

    def __post_init__(self) -> None:
        LightningDataModule.__init__(self)
        super().__post_init__()
        self._opened: Sets | None = None  # with any copies of training shapes
        self._sets: Sets | None = None
        self._earlier: Preprocessing | None = None
        self._earlier_shapes: ShapeRecord | None = None
        self.save_hyperparameters(self._stored(), logger=False)  # loggers refuse a name that the module has too

    def _stored(self) -> dict[str, Any]:
        """Without the transforms, since a stored file never causes an import."""
        return {
            setting.name: getattr(self, setting.name)
            for setting in dataclasses.fields(DataOptions)
            if setting.name != "transforms"
        }

    def _located(self) -> DataOptions:
        """With absolute paths."""
        if not self.demo and self.root is None and not default_location(self.default_root).exists():
            raise BoswError(
                f"no training data: {default_location(self.default_root)} does not exist. Put the dataset there, "
                f"name one with {option('data.root')}, or set {option('demo')} to true for generated shapes."
            )
        root = default_location(self.default_root) if self.root is None else self.root
        options = self._stored()
        for name, location in (("root", root), ("eval_root", self.eval_root)):
            options[name] = None if self.demo or location is None else named_path(f"data.{name}", location)
        return DataOptions(**options)

    def _open(self) -> Sets:
        spare = None
        if self.default_eval_root and not self.demo:
            spare = default_location(self.default_eval_root).absolute()
        if spare and spare.exists() and self.root is None and self.eval_root is None:  # the paper's protocol
            return open_sets(dataclasses.replace(self._located(), eval_root=spare), earlier=self._earlier)
        return open_sets(self._located(), spare if spare and spare.exists() else None, self._earlier)

    def prepare_data(self) -> None:
        """Fill the cache."""
        if self._sets is None:
            self._open()

    def setup(self, stage: str | None = None) -> None:
        if self._sets is not None:
            return
        self._opened = self._open()
        self.shapes = ShapeRecord.of(self._opened, self._earlier_shapes)
        validation = self._opened.validation.without(self.shapes.trained, self._opened.preprocessing)
        test = self._opened.test.without(self.shapes.trained, self._opened.preprocessing)
        self._sets = self._opened._replace(validation=validation, test=test)
        copies = len(self._opened.validation.clouds) - len(validation.clouds)
        if not validation.clouds:
            log.warning(
                "Every shape that could be scored is also trained on, so there is no validation. Add other shapes."
            )
        elif copies:
            log.warning(f"Validation leaves out {copies:,} shapes, since they or their copies are trained on.")

    @property
    def opened(self) -> Sets:
        PointCloudDataModule.setup(self)
        assert self._opened is not None
        return self._opened

    @property
    def sets(self) -> Sets:
        PointCloudDataModule.setup(self)
        assert self._sets is not None
        return self._sets

    @property
    def classes(self) -> list[str]:
        """With ``labels``, the name of each class, by its number."""
        return list(self.sets.preprocessing.classes)

    def _placement(self, clouds: CloudSet, points: float) -> tuple[torch.device, bool, int]:
        """The device, whether the set is kept in memory, and the number of workers. It may fill a quarter of a GPU."""
        trainer = self.trainer
        workers = self.num_workers
        device, ranks = (trainer.strategy.root_device, trainer.num_devices) if trainer else (torch.device("cpu"), 1)
        room = torch.cuda.mem_get_info(device)[0] // 4 if device.type == "cuda" else _HOST_BYTES // ranks
        needed = 4 * len(clouds) * points * (clouds.dim + 3 * len(self.features or ()))
        if not workers and not self.partial_views and needed <= room:
            return device, True, 0
        if workers is None:
            workers = max(0, min(4, usable_cores() // ranks - 1)) if device.type == "cuda" else 0
        return device, False, workers

    def train_dataloader(self) -> DataLoader:
        clouds = self.sets.train
        augmentations = list[Transform]()
        if len(clouds) < self.batch_size:
            size = option("data.batch_size")
            log.warning(f"The training set has {len(clouds)} clouds, fewer than {size}, so an epoch is one batch.")
        if self.stretch or self.mirror or (self.rotate and clouds.dim > 1):
            augmentations.append(
                TurnAndStretch(self.rotate, self.stretch, self.mirror, self.sets.preprocessing.normals)
            )
        if self.jitter:
            augmentations.append(Jitter(self.jitter, self.seed))
        transforms: list[Any] = [
            import_class("transform", each) if isinstance(each, str) else each for each in self.transforms or ()
        ]
        device, is_kept, workers = self._placement(clouds, clouds.entries[0].store.mean_points)
        batches = TrainingBatches(self.sets, augmentations, transforms, self.seed, device, self.notes())
        if is_kept:
            batches.keep_on_device()
        return loader_of(batches, ShuffledBatches(len(clouds), self.batch_size, self.seed, self.trainer), None, workers)

    def _scoring_loader(self, scored: Scored, is_filled: bool) -> Any:
        if not scored.clouds:
            return []
        _, is_kept, workers = self._placement(scored.clouds, 2 * self.n_points)
        batches = ScoringBatches(self.sets, scored, is_kept)
        size = math.ceil(self.batch_size / rank_and_ranks()[1])
        return loader_of(batches, OrderedClouds(len(batches), is_filled), size, workers)

    def val_dataloader(self) -> DataLoader:
        return self._scoring_loader(self.sets.validation, is_filled=True)

    def test_dataloader(self) -> DataLoader:
        return self._scoring_loader(self.sets.test, is_filled=True)

    def predict_dataloader(self) -> DataLoader:
        return self._scoring_loader(self.sets.test, is_filled=False)

    # What a task and `bosw train` ask of their data.

    @classmethod
    def has_input(cls, settings: dict[str, Any]) -> bool:
        defaults = [default_location(name) for name in (cls.default_root, cls.default_eval_root) if name]
        return (
            settings.get("root") is not None or settings.get("eval_root") is not None or any(map(Path.exists, defaults))
        )

    def _go_on_from(self, earlier: Preprocessing | None, shapes: ShapeRecord | None) -> None:
        self._earlier = earlier
        self._earlier_shapes = shapes
        self._sets = None

    def continue_from(self, checkpoint: Checkpoint) -> None:
        if "preprocessing" not in checkpoint:
            return
        earlier = Preprocessing(**checkpoint["preprocessing"])
        if earlier.normalise and (self._sets is None or earlier != self._sets.preprocessing):
            self._go_on_from(earlier, ShapeRecord.in_checkpoint(checkpoint))

    def start_from(self, checkpoint: Checkpoint) -> None:
        """The earlier run's up axis and scale hold, and what it trained on is never scored."""
        if "preprocessing" in checkpoint:
            earlier = Preprocessing(**checkpoint["preprocessing"] | {"seeded_order": False})
            self._go_on_from(earlier, recorded_shapes(checkpoint))

    @property
    def dim(self) -> int:
        return self.sets.preprocessing.dim

    @property
    def may_choose_best(self) -> bool:
        """A test split that chose the checkpoint would no longer test it."""
        return all(entry.split != "test" for entry in self.sets.validation.clouds.entries)

    @property
    def arguments(self) -> dict[str, int]:
        """The arguments of a task that follow from its data."""
        preprocessing = self.sets.preprocessing
        sizes = {
            "n_points": preprocessing.n_points,
            "dim": preprocessing.dim,
            "n_features": 3 * len(preprocessing.features),
        }
        return sizes | ({"n_classes": len(preprocessing.classes)} if preprocessing.classes else {})

    def notes(self) -> dict[str, Any]:
        """What a checkpoint needs, so that later commands read and preprocess as the run did."""
        data = dataclasses.asdict(self._located()) | {"eval_root": self.sets.eval_root}
        preprocessing = dataclasses.asdict(self.sets.preprocessing)
        return {"preprocessing": preprocessing, "data": data, "shapes": self.shapes.stored()}

    def check_trainer(self, trainer: Trainer) -> None:
        global_batch(self.batch_size, len(self.sets.train), trainer.world_size)

    def identity(self) -> dict[str, Any]:
        train, validation, _, preprocessing, _ = self.opened
        transforms = [each if isinstance(each, str) else import_path_of(each) for each in self.transforms or ()]
        return {name: getattr(self, name) for name in _DECISIVE} | {
            "up_axis": preprocessing.up_axis,
            "fingerprint": train.fingerprint(preprocessing.classes),
            "evaluation_set": f"{validation.clouds.fingerprint(preprocessing.classes)}, {validation.up_axis} up",
            "transforms": transforms or None,
        }

    def summary(self) -> str:
        train, validation, test, preprocessing, _ = self.sets
        scored = f"; validating on {validation}" if validation.clouds else ""
        facts = f"{train.layout}, {preprocessing.up_axis.upper()} up"
        lines = [f"Training on {len(train):,} clouds of {train.source} ({facts}){scored}."]
        if not self.may_choose_best:
            lines.append(
                "The test split is only watched, and chooses no best.ckpt. For one, add a val split, "
                f"or {option('data.val_share')} 0.1."
            )
        for clouds in {each.source: each for each in (train, test.clouds) if each.passed_over}.values():
            lines += [f"In {clouds.source}: {clouds.files:,} files used", *(f"  {line}" for line in clouds.account())]
        return "\n".join(lines)


class ShapeNetDataModule(PointCloudDataModule):
    """The paper's protocol: train on ShapeNet, score on ModelNet40.

    Both are looked for under ``$BOSW_DATA`` or ``data/``. The arguments are :class:`PointCloudDataModule`'s.
    """

    default_root = "shapenet"
    default_eval_root = "modelnet40"


class ModelNet40DataModule(PointCloudDataModule):
    """ModelNet40's own training and test splits, by default from ``modelnet40`` under ``$BOSW_DATA`` or ``data/``."""

    default_root = "modelnet40"
