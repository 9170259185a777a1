"""The scores of outputs against their targets, as a torchmetric."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bosw_lightning.core.clouds import clouds_in, is_list_of, real_array
from bosw_lightning.core.errors import BoswError, log, unknown
from bosw_lightning.core.io.features import fitting_columns
from bosw_lightning.core.io.shape import Shape
from bosw_lightning.core.kernels.nearest import Nearest
from bosw_lightning.core.machine import on_threads
from bosw_lightning.core.scoring.distances import OneWay
from bosw_lightning.core.scoring.options import SCORES, ScoreOptions, thresholds_in, unit_for
from bosw_lightning.core.scoring.pair import score_pair, with_thresholds
from bosw_lightning.core.scoring.placing import size_of
from bosw_lightning.core.sphere.randomise import SCORING_DIRECTIONS
from bosw_lightning.core.storage import cache_key
from bosw_lightning.core.transport.limits import is_quick
from bosw_lightning.nn.losses.functional import sliced_wasserstein
from bosw_lightning.nn.ops.clouds import Clouds, as_pair, as_tensor, batch_shape, flattened
from bosw_lightning.nn.ops.neighbours import gather, nearest
from bosw_lightning.nn.ops.precision import WIDEST_FLOAT

from .base import WideMetric

_KNOWN = (*SCORES, "emd_of_w2")


def _shape_of(cloud: Tensor, normals: Tensor | None) -> Shape:
    """Three further columns of length 1 are normals too."""
    points = real_array("a cloud", cloud)
    if normals is not None:
        if normals.shape != cloud.shape or cloud.shape[1] != 3:
            raise BoswError(
                f"normals have shape {tuple(normals.shape)}, and their cloud {tuple(cloud.shape)}. Give (n, 3)."
            )
        return Shape(points, features={"normals": real_array("normals", normals)})
    if points.shape[1] == 6 and "normals" in fitting_columns(points):
        return Shape(points[:, :3], features={"normals": points[:, 3:]})
    return Shape(points)


def _shapes(name: str, clouds: list[Tensor], normals: Clouds | None) -> list[Shape]:
    beside = [None] * len(clouds) if normals is None else clouds_in(f"the normals of {name}", normals, as_tensor)[0]
    if len(beside) != len(clouds):
        raise BoswError(f"there are {len(clouds)} {name}, but normals for {len(beside)}. Give them for each.")
    return list(map(_shape_of, clouds, beside))


def _paired(outputs: Clouds, targets: Clouds) -> tuple[list[Tensor], list[Tensor]]:
    """Batches broadcast, and lists may hold clouds of any sizes. Each pair has one type."""
    if not (is_list_of(outputs) or is_list_of(targets)):
        pair = as_pair(outputs, targets)
        x, y, *_ = flattened(pair, batch_shape(pair))
        return list(x), list(y)
    if len(outputs) != len(targets):
        raise BoswError(f"there are {len(outputs)} outputs and {len(targets)} targets. Give one for each.")
    pairs = list(map(as_pair, outputs, targets))
    return [pair.x for pair in pairs], [pair.y for pair in pairs]


class _OnDevice(NamedTuple):
    """What a GPU works out sooner than the CPU could."""

    there: Nearest
    back: Nearest
    sw2: float


def _on_device(outputs: list[Tensor], targets: list[Tensor]) -> list[_OnDevice]:
    if len({(x.shape, y.shape) for x, y in zip(outputs, targets)}) > 1:
        return [_on_device([x], [y])[0] for x, y in zip(outputs, targets)]
    x = torch.stack(outputs)
    y = torch.stack(targets)
    ways = []
    for start, end, indices in zip((x, y), (y, x), nearest(x, y)):
        distances = (start.to(WIDEST_FLOAT) - gather(end, indices)).norm(dim=2)
        ways.append(map(Nearest, distances.cpu().numpy(), indices.cpu().numpy()))
    return list(map(_OnDevice, *ways, sliced_wasserstein(x, y, n_projections=SCORING_DIRECTIONS).tolist()))


class ReconstructionScores(WideMetric):
    """The mean scores of outputs against their targets, over all batches and ranks. Nothing is rescaled.

    With a the distance from an output's point to the target, and b the same the other way, ``compute()`` gives:

    - ``accuracy``: mean a, and ``completeness``: mean b
    - ``cd_l1``: (mean a + mean b) / 2, and ``cd_l2``: mean a² + mean b²: the two Chamfer distances
    - ``precision`` and ``recall``: the shares of a and of b under the threshold, and ``fscore``: their harmonic mean
    - ``dcd``: the density-aware Chamfer distance, and ``hausdorff``: the largest a or b
    - ``emd`` and ``w2``: W_1 and W_2, each from its own best plan, and ``sw2``: the sliced W_2
    - ``normal_consistency``, where both sides have normals

    Args:
        fscore_threshold: In the clouds' units. By default 0.01 times the power of ten nearest to each target's size.
            With several, the first gives ``fscore``, and each gives ``fscore@0.02`` and so on.
        scores: Only these. ``emd`` and ``w2`` take nearly all of the time, so for clouds of over 25,000 points they
            must be named. ``emd_of_w2`` may be named too: the mean distance in the plan of ``w2``.
        tolerance: ``emd`` and ``w2`` are at most this share too high. With 0 they are exact.
        **kwargs: torchmetrics' own.

    >>> scores, x = ReconstructionScores(), torch.tensor([[[0.0, 0.0], [10.0, 0.0]]])
    >>> scores.update(x, x + torch.tensor([3.0, 4.0]))
    >>> [float(scores.compute()[name]) for name in ("cd_l1", "cd_l2", "emd")]
    [5.0, 50.0, 5.0]
    """

    count: Tensor

    def __init__(
        self,
        fscore_threshold: float | Sequence[float] | None = None,
        *,
        scores: Sequence[str] | None = None,
        tolerance: float = 1e-3,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.options = ScoreOptions(thresholds_in(fscore_threshold), tolerance)
        self.are_named = scores is not None
        self.names = (
            SCORES if scores is None else (scores,) if isinstance(scores, str) else tuple(dict.fromkeys(scores))
        )
        for name in self.names or [""]:
            if name not in _KNOWN:
                raise unknown("score", name, SCORES)
        self.columns = with_thresholds(self.names, self.options.fscore_threshold)
        self._noticed: set[str] = set()

        # A MetricCollection merges metrics whose states have the same names and values, so the name holds the settings.
        self._sums = f"sums_{cache_key(self.columns, self.options, self.are_named)}"
        self.add_state(self._sums, torch.zeros(2, len(self.columns), dtype=WIDEST_FLOAT), "sum")
        self.add_state("count", torch.zeros((), dtype=torch.int64), "sum")

    def _score(self, output: Shape, target: Shape, known: _OnDevice | None) -> dict[str, float]:
        if not (np.isfinite(output.points).all() and np.isfinite(target.points).all()):
            return {name: math.nan for name in self.columns if name != "normal_consistency" or output.features}
        unit = unit_for(size_of(target, self.options))
        options = self.options
        largest = max(len(output.points), len(target.points))
        if self.are_named and not is_quick(largest, largest):
            options = dataclasses.replace(options, n_points=largest)
        if known is None:
            found = score_pair(output, target, options, unit, self.names)
        else:
            ways = OneWay(output, target, known.there), OneWay(target, output, known.back)
            found = score_pair(output, target, options, unit, [name for name in self.names if name != "sw2"], ways)
            found.values["sw2"] = known.sw2
        if found.left_out.keys() - self._noticed:
            self._noticed |= found.left_out.keys()
            log.warning(f"Clouds of {largest:,} points are too large for {', '.join(found.left_out)}, unless named.")
        return found.values

    @torch.no_grad()
    def _rows(self, outputs: Clouds, targets: Clouds, *normals: Clouds | None) -> list[dict[str, float]]:
        x, y = _paired(outputs, targets)
        first = _shapes("outputs", x, normals[0])
        second = _shapes("targets", y, normals[1])
        for output, target in zip(first, second):
            if output.points.shape[1] != target.points.shape[1]:
                raise BoswError("only one side's last three columns are normals. Pass the points and normals apart.")
        has_device = x and not x[0].is_cpu and first[0].points.shape[1] == x[0].shape[1]
        known: Sequence[_OnDevice | None] = _on_device(x, y) if has_device else [None] * len(x)
        return on_threads(lambda number: self._score(first[number], second[number], known[number]), range(len(x)))

    def each(
        self,
        outputs: Clouds,
        targets: Clouds,
        output_normals: Clouds | None = None,
        target_normals: Clouds | None = None,
    ) -> dict[str, Tensor]:
        """The scores of each pair, ``(pairs,)``. They are not added to the means."""
        rows = self._rows(outputs, targets, output_normals, target_normals)
        first = outputs[0] if is_list_of(outputs) else outputs
        device = first.device if isinstance(first, Tensor) else None
        return {
            name: torch.tensor([row[name] for row in rows], dtype=WIDEST_FLOAT, device=device)
            for name in self.columns
            if all(name in row for row in rows)
        }

    def update(
        self,
        outputs: Clouds,
        targets: Clouds,
        output_normals: Clouds | None = None,
        target_normals: Clouds | None = None,
    ) -> None:
        """Add pairs: one ``(n, d)`` and ``(m, d)``, a batch of each, or lists of clouds of any sizes."""
        rows = self._rows(outputs, targets, output_normals, target_normals)
        totals = [sum(row.get(name, 0.0) for row in rows) for name in self.columns]
        counts = [sum(name in row for row in rows) for name in self.columns]
        sums = getattr(self, self._sums)
        setattr(self, self._sums, sums + sums.new_tensor([totals, counts]))
        self.count = self.count + len(rows)

    def compute(self) -> dict[str, Tensor]:
        """The means of the scores that every pair has."""
        totals, counts = getattr(self, self._sums)
        is_whole = (counts == self.count).tolist()
        return {name: mean for name, mean, kept in zip(self.columns, totals / counts, is_whole) if kept}
