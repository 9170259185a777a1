"""The codes of a dataset, and the shapes whose codes are nearest to a query's."""

import dataclasses
import itertools
from pathlib import Path
from typing import Any

import numpy as np

from bosw_lightning.core.datasets.cloudset import Entry
from bosw_lightning.core.plotting import Drawn, draw_clouds
from bosw_lightning.datamodules.batch import from_arrays
from bosw_lightning.datamodules.preprocessing import applied

from .datasets import Source, open_input, open_one, with_progress
from .model import TrainedModel

_SHOWN = 11


def described_codes(model: TrainedModel, source: Source) -> dict[str, Any]:
    """With each shape's name, class and split, and the frame that was taken out of it."""
    clouds, up_axis = open_input(model, source)
    batches = list(model.batches(with_progress(clouds, "Encoding"), up_axis))
    centres, rotations, scales = (np.concatenate(parts) for parts in zip(*(batch.frames for batch in batches)))
    codes = np.concatenate([batch.codes for batch in batches])
    return {
        "codes": codes,
        "centres": centres[:, 0],
        "scales": scales.ravel(),
        "rotations": rotations,
    } | clouds.descriptions()


def _is_same_file(entry: Entry, path: Path) -> bool:
    return entry.file is not None and entry.file.samefile(path)


def similar(model: TrainedModel, query: Path, among: Source, count: int, picture: Path | None) -> list[dict[str, Any]]:
    """The query has the dataset's up axis, and its own file is left out."""
    clouds, up_axis = open_input(model, among)
    asked = open_one(model, dataclasses.replace(among, path=query, up_axis=up_axis)).clouds
    distances = np.linalg.norm(
        model.codes(with_progress(clouds, "Encoding"), up_axis) - model.codes(asked, up_axis), axis=1
    )
    others = (row for row in distances.argsort(kind="stable") if not _is_same_file(clouds.entries[row], query))
    nearest = list(itertools.islice(others, count))
    matches = [{"name": clouds.entries[row].name, "distance": float(distances[row])} for row in nearest]
    if picture:
        preprocessing = model.preprocessing
        shown = from_arrays([asked[0], *(clouds[row] for row in nearest[:_SHOWN])], preprocessing.dim)
        batch, _ = applied(preprocessing.in_use(up_axis), shown)
        titles = [f"{query.name}\nquery", *(f"{match['name']}\n{match['distance']:.3f}" for match in matches)]
        draw_clouds(picture, {"": list(map(Drawn, batch.points.numpy(), preprocessing.colors_of(batch)))}, titles)
    return matches
