"""What a run trained on and what it held out, as the shapes' signatures. A checkpoint holds them as ``shapes``."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Subset, TensorDataset

from bosw_lightning.core.clouds import real_array
from bosw_lightning.core.datasets.signatures import distinct, signature_of
from bosw_lightning.core.errors import BoswError
from bosw_lightning.stored.migrate import Checkpoint

from .options import DataOptions
from .preprocessing import Preprocessing
from .sets import Sets, open_sets


class ShapeRecord(NamedTuple):
    """``trained`` includes what any run before it trained on, whose weights it started from."""

    trained: np.ndarray
    held_out: np.ndarray

    @classmethod
    def of(cls, sets: Sets, inherited: "ShapeRecord | None" = None) -> "ShapeRecord":
        pose = sets.preprocessing.pose
        trained = sets.train.distinct_signatures(pose(sets.preprocessing.up_axis))
        return cls(trained, sets.test.clouds.distinct_signatures(pose(sets.test.up_axis))).after(inherited)

    @classmethod
    def in_checkpoint(cls, checkpoint: Checkpoint) -> "ShapeRecord | None":
        stored = checkpoint.get("shapes")
        return stored and cls(stored["trained"].cpu().numpy(), stored["held_out"].cpu().numpy())

    @classmethod
    def of_dataset(cls, dataset: Any, dim: int) -> "ShapeRecord | None":
        """Of a user's dataset, if that is clouds in memory. Any other might be costly or random to go through."""
        clouds = _clouds_held_by(dataset)
        if clouds is None or clouds.ndim != 3 or not len(clouds):
            return None
        signatures = np.stack([signature_of(real_array("a cloud", cloud[:, :dim])) for cloud in clouds])
        return cls(signatures, signatures[:0])

    def after(self, earlier: "ShapeRecord | None") -> "ShapeRecord":
        if earlier is None:
            return self
        return self._replace(trained=distinct(np.concatenate([self.trained, earlier.trained])))

    def stored(self) -> dict[str, Tensor]:
        return {name: torch.from_numpy(signatures) for name, signatures in self._asdict().items()}


def _clouds_held_by(dataset: Any) -> Any:
    if isinstance(dataset, Subset):
        clouds = _clouds_held_by(dataset.dataset)
        return None if clouds is None else clouds[list(dataset.indices)]
    if isinstance(dataset, TensorDataset):
        return dataset.tensors[0]
    return dataset if isinstance(dataset, Tensor | np.ndarray) else None


def reopened(checkpoint: Checkpoint) -> tuple[Sets, bool]:
    """The sets that a run's settings give today, and whether its training set is as it was."""
    if "data" not in checkpoint:
        raise BoswError("it was trained on a loader of your own")
    sets = open_sets(DataOptions(**checkpoint["data"]), earlier=Preprocessing(**checkpoint["preprocessing"]))
    fingerprint = checkpoint.get("settings", {}).get("data.fingerprint")
    return sets, fingerprint in (None, sets.train.fingerprint(sets.preprocessing.classes))


def recorded_shapes(checkpoint: Checkpoint) -> ShapeRecord | None:
    """From the checkpoint, else from the run's data. If that has changed, what it held out by lot is unknown."""
    if record := ShapeRecord.in_checkpoint(checkpoint):
        return record
    try:
        sets, is_unchanged = reopened(checkpoint)
    except BoswError:
        return None
    if not is_unchanged:
        drawn = [entry for scored in (sets.validation, sets.test) for entry in scored.clouds.entries]
        entries = sets.train.entries + [entry for entry in drawn if entry.split == "train"]
        sets = sets._replace(train=dataclasses.replace(sets.train, entries=entries))
    return ShapeRecord.of(sets)
