"""Completes the scans of a file or a folder, and draws the first few."""

from pathlib import Path
from typing import Any

import numpy as np

from bosw_lightning.core.datasets.opening import table_of
from bosw_lightning.core.datasets.prepare import LEAST_SAMPLED, Sampling
from bosw_lightning.core.io.content import naming
from bosw_lightning.core.plotting import Drawn, draw_clouds
from bosw_lightning.core.progress import progress_bar
from bosw_lightning.core.rendering import ADDED, PLAIN

from .completion import Completion, read_scan
from .model import TrainedModel
from .viewpoint import Direction

_PICTURED = 8


def scans_in(path: Path, reading: dict[str, Any]) -> dict[str, Path]:
    """By name."""
    table = table_of(path, Sampling(LEAST_SAMPLED, **reading))
    return {row.path: table.root / row.path for row in table.rows} if table else {path.name: path}


def _draw(picture: Path, wholes: dict[str, Completion]) -> None:
    scans = [Drawn(whole.points[~whole.added]) for whole in wholes.values()]
    completed = [Drawn(whole.points, np.where(whole.added[:, None], ADDED, PLAIN)) for whole in wholes.values()]
    draw_clouds(picture, {"scan": scans, "completed": completed}, list(wholes))


def complete_files(
    model: TrainedModel,
    targets: dict[Path, Path],
    reading: dict[str, Any],
    picture: Path | None,
    **view: Direction | None,
) -> dict[str, int]:
    """``targets`` maps each scan to the file to write, and ``view`` has the ``camera`` and what is ``up``."""
    counts = {"measured": 0, "added": 0, "scans": len(targets)}
    pictured: dict[str, Completion] = {}
    for scan, target in progress_bar(targets.items(), "Completing", shown=len(targets) > 1, unit="scan"):
        shape = read_scan(scan, Sampling(LEAST_SAMPLED, **reading))
        with naming(scan):
            whole = model.completion(shape, **view)
        whole.write(target)
        counts["measured"] += len(shape.points)
        counts["added"] += int(whole.shape.added.sum())
        if picture and len(pictured) < _PICTURED:
            pictured[target.stem] = whole.shape
    if picture:
        _draw(picture, pictured)
    return counts
