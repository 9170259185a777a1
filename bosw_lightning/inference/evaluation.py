"""Scores an autoencoder: ``reconstruct``, and then ``score``. The same scores in the model's frame are its run's."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from bosw_lightning.core.datasets.cloudset import CloudSet
from bosw_lightning.core.io import ReadOptions
from bosw_lightning.core.io.shape import Shape
from bosw_lightning.core.progress import on_threads_with_progress, progress_bar
from bosw_lightning.core.scoring.methods import PairedScoring, ScoredPair
from bosw_lightning.core.scoring.options import RUN_CHEAP, RUN_EXACT, RUN_NAMES, RUN_THRESHOLD, Scale, ScoreOptions
from bosw_lightning.core.scoring.pairing import Pairing
from bosw_lightning.core.scoring.report import Report, Scores
from bosw_lightning.core.scoring.scores import score_pair
from bosw_lightning.core.scoring.sides import Side
from bosw_lightning.datamodules.batch import input_of, target_of

from .datasets import Source, remark_on, to_be_scored, unseen
from .model import TrainedModel

_OF_A_RUN = ScoreOptions(tolerance=0)


class Evaluation(NamedTuple):
    """``extra`` has further columns for each shape: its ``scale``, and two scores in the model's frame."""

    report: Report
    extra: dict[int, Scores]


class _Rebuilt(NamedTuple):
    """The ``output`` and its ``target`` in the model's frame, as validation sees them; and the output ``restored``."""

    output: np.ndarray
    target: np.ndarray
    restored: np.ndarray
    scale: float


def _rebuilt(model: TrainedModel, clouds: CloudSet, up_axis: str) -> Iterator[_Rebuilt]:
    preprocessing = dataclasses.replace(model.preprocessing, classes=())
    firsts = range(0, len(clouds), model.batch_size)
    for first in progress_bar(firsts, "Reconstructing", shown=len(firsts) > 1, unit="batch"):
        batch, frames = preprocessing.examples(clouds, range(len(clouds))[first : first + model.batch_size], up_axis)
        with torch.no_grad():
            outputs = model.network(input_of(batch).to(model.device)).cpu()
        arrays = (part.numpy() for part in (outputs, target_of(batch), frames.restore(outputs)))
        yield from map(_Rebuilt, *arrays, frames.scale.flatten().tolist())


def _reading_of_targets(model: TrainedModel, source: Source) -> ReadOptions:
    """The coordinates that the model was given, with their normals if it has those too."""
    preprocessing = model.preprocessing
    flags = source.reading if source.path else {"read_as": model.notes.get("data", {}).get("read_as")}
    columns = "xyz" if preprocessing.dim == 3 else "all"
    features = preprocessing.features or ("normals",)
    return ReadOptions(
        columns=columns, features=features, key=flags.get("key"), read_as=flags.get("read_as"), zeros=flags.get("zeros")
    )


def evaluate(model: TrainedModel, source: Source, options: ScoreOptions) -> Evaluation:
    """A model that completes is given views that exist only in its frame, so all its scores are in that."""
    chosen = unseen(model, *to_be_scored(model, source, views=True))
    examples = list(_rebuilt(model, chosen.clouds, chosen.up_axis))
    targets = Side.of(chosen.clouds, _reading_of_targets(model, source))
    if model.preprocessing.completes:
        outputs = targets.with_clouds([example.output for example in examples])
        targets = targets.with_clouds([example.target for example in examples])
    else:
        outputs = targets.with_clouds([example.restored for example in examples])
    options = dataclasses.replace(options, up_axis=chosen.up_axis)
    in_order = Pairing({index: index for index in range(len(targets))}, "name")
    scoring = PairedScoring({"reconstruction": outputs}, targets, options, in_order)

    logged = [*RUN_CHEAP, *(() if options.no_emd else RUN_EXACT)]
    extra = {}

    def add_logged_scores(pair: ScoredPair) -> None:
        output, target, _, scale = examples[pair.number]
        values = score_pair(
            Shape(output), Shape(target), _OF_A_RUN, Scale((RUN_THRESHOLD,)), [*logged, "hausdorff"]
        ).values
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
