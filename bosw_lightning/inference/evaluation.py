"""Scores an autoencoder: ``reconstruct``, and then ``score``. The same scores in the model's frame are its run's."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from bosw_lightning.core.datasets.cloudset import CloudSet
from bosw_lightning.core.datasets.store import Store
from bosw_lightning.core.io.shape import Shape
from bosw_lightning.core.progress import on_threads_with_progress
from bosw_lightning.core.scoring.options import RUN_CHEAP, RUN_EXACT, RUN_NAMES, RUN_THRESHOLD, ScoreOptions
from bosw_lightning.core.scoring.pair import score_pair
from bosw_lightning.core.scoring.paired import PairedScoring, ScoredPair
from bosw_lightning.core.scoring.pairing import Pairing
from bosw_lightning.core.scoring.report import Report, Scores
from bosw_lightning.datamodules.batch import input_of, target_of

from .datasets import Source, remark_on, to_be_scored, unseen, with_progress
from .model import TrainedModel

_OF_A_RUN = ScoreOptions(RUN_THRESHOLD, tolerance=0)


class Evaluation(NamedTuple):
    """``extra`` has further columns for each shape: its ``scale``, and two scores in the model's frame."""

    report: Report
    extra: dict[int, Scores]


class _InModelsFrame(NamedTuple):
    output: np.ndarray
    target: np.ndarray
    scale: float


def _in_models_frame(model: TrainedModel, clouds: CloudSet, up_axis: str) -> Iterator[_InModelsFrame]:
    """As validation sees them."""
    preprocessing = dataclasses.replace(model.preprocessing, classes=())
    for first in range(0, len(clouds), model.batch_size):
        batch, frames = preprocessing.examples(clouds, range(len(clouds))[first : first + model.batch_size], up_axis)
        with torch.no_grad():
            outputs = model.network(input_of(batch).to(model.device)).cpu().numpy()
        yield from map(_InModelsFrame, outputs, target_of(batch).numpy(), frames.scale.flatten().tolist())


def _named_as(clouds: CloudSet, arrays: list[np.ndarray]) -> CloudSet:
    store = Store([], clouds.dim, "", 0, originals=[Shape(array.astype(np.float64)) for array in arrays])
    entries = [entry._replace(store=store, row=row) for row, entry in enumerate(clouds.entries)]
    return dataclasses.replace(clouds, entries=entries)


def evaluate(model: TrainedModel, source: Source, options: ScoreOptions) -> Evaluation:
    """A model that completes is given views that exist only in its frame, so all its scores are in that."""
    chosen = unseen(model, *to_be_scored(model, source, views=True))
    clouds = chosen.clouds
    examples = list(_in_models_frame(model, clouds, chosen.up_axis))
    if model.preprocessing.completes:
        outputs = [example.output for example in examples]
        targets = _named_as(clouds, [example.target for example in examples])
    else:
        outputs = list(model.reconstructions(with_progress(clouds, "Reconstructing"), chosen.up_axis))
        targets = clouds
    columns = "xyz" if model.preprocessing.features else model.preprocessing.columns
    options = dataclasses.replace(options, columns=columns)
    in_order = Pairing({index: index for index in range(len(clouds))}, "")
    scoring = PairedScoring({"reconstruction": _named_as(clouds, outputs)}, targets, options, in_order)

    logged = [*RUN_CHEAP, *(() if options.no_emd else RUN_EXACT)]
    extra = {}

    def add_logged_scores(pair: ScoredPair) -> None:
        output, target, scale = examples[pair.number]
        values = score_pair(Shape(output), Shape(target), _OF_A_RUN, 1.0, [*logged, "hausdorff"]).values
        pair.scores.values.update(
            {f"val/{RUN_NAMES.get(name, name)}": values[name] for name in logged if name in values}
        )
        extra[pair.number] = {"chamfer": values["cd_l2"], "worst_point": values["hausdorff"], "scale": scale}

    (pairs,) = scoring.rows.values()
    on_threads_with_progress(add_logged_scores, pairs, "As in validation", shown=len(pairs) > 1, unit="pair")
    remarks = [remark_on(chosen.trained_on)]
    remarks.append(f"The val/ scores are in the model's frame, with a threshold of {RUN_THRESHOLD}.")
    facts = {"clouds": len(pairs), "trained_on": chosen.trained_on}
    return Evaluation(Report(scoring, facts, remarks), extra)
