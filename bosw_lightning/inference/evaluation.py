"""Scores each shape of a set, as validation does."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from bosw_lightning.core.datasets.cloudset import CloudSet
from bosw_lightning.core.progress import progress_bar
from bosw_lightning.datamodules.batch import CloudBatch, input_of, target_of
from bosw_lightning.nn.metrics.reconstruction import RUN_NAMES, run_scores

from .model import TrainedModel

MEANS = ("sw2", "w2", "emd", "chamfer", "fscore")
_COLUMNS = ("sw2", "w2", "emd", "chamfer", "worst_point", "scale", "fscore")


class Rebuilt(NamedTuple):
    batch: CloudBatch
    clouds: Tensor
    scales: Tensor


def rebuilt_batches(model: TrainedModel, clouds: CloudSet, rows: Sequence[int], up_axis: str) -> Iterator[Rebuilt]:
    for first in range(0, len(rows), model.batch_size):
        batch, frames = model.preprocessing.examples(clouds, rows[first : first + model.batch_size], up_axis)
        with torch.no_grad():
            outputs = model.network(input_of(batch).to(model.device))
        yield Rebuilt(batch, outputs, frames.scale.flatten())


def score_shapes(model: TrainedModel, clouds: CloudSet, up_axis: str, exact: bool) -> list[dict[str, float]]:
    names = [name for name in _COLUMNS if exact or name not in ("w2", "emd")]
    scores, rows = run_scores(*(name for name in names if name != "scale")), []
    with progress_bar(None, "Scoring", total=len(clouds), shown=len(clouds) > 1, unit="cloud") as bar:
        for batch, outputs, scales in rebuilt_batches(model, clouds, range(len(clouds)), up_axis):
            found = scores.each(outputs, target_of(batch).to(outputs.device)) | {"scale": scales}
            columns = {RUN_NAMES.get(name, name): values.tolist() for name, values in found.items()}
            rows += [{name: columns[name][at] for name in names} for at in range(len(outputs))]
            bar.update(len(outputs))
    return rows
