"""Scores each shape of a set, as validation does."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.progress import progress_bar
from ..data.cloudset import CloudSet
from ..data.preprocessing import Example
from ..metrics import reconstruction_scores
from ..tools.exact import matched_distances
from .model import TrainedModel

MEANS = ("sw2", "w2", "emd", "chamfer", "fscore")
_COLUMNS = ("sw2", "w2", "emd", "chamfer", "worst_point")  # later ones follow the scale


class Rebuilt(NamedTuple):
    examples: list[Example]
    clouds: Tensor


def rebuilt_batches(model: TrainedModel, clouds: CloudSet, indices: Iterable[int], up_axis: str) -> Iterator[Rebuilt]:
    remaining = iter(indices)
    while examples := [model.preprocessing.example(clouds, at, up_axis) for at in islice(remaining, model.batch_size)]:
        with torch.no_grad():
            outputs = model.network(torch.from_numpy(np.stack([each.cloud for each in examples])).to(model.device))
        yield Rebuilt(examples, outputs)


def score_shapes(model: TrainedModel, clouds: CloudSet, up_axis: str, exact: bool) -> list[dict[str, float]]:
    rows = []
    indices = progress_bar(range(len(clouds)), "Scoring", shown=len(clouds) > 1, unit="cloud")
    for examples, outputs in rebuilt_batches(model, clouds, indices, up_axis):
        targets = torch.from_numpy(np.stack([example.target for example in examples])).to(outputs.device)
        scores = reconstruction_scores(outputs, targets) | (matched_distances(outputs, targets) if exact else {})
        columns = {name: values.tolist() for name, values in scores.items()}
        columns["scale"] = [example.frame.scale for example in examples]
        order = [name for name in (*_COLUMNS, "scale", "fscore") if name in columns]
        rows += [{name: columns[name][at] for name in order} for at in range(len(examples))]
    return rows


def means_of(rows: list[dict[str, float]]) -> dict[str, float]:
    return {f"val/{name}": sum(row[name] for row in rows) / len(rows) for name in MEANS if name in rows[0]}
