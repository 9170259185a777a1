"""The scores of outputs against their targets, as a torchmetric."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchmetrics.utilities import dim_zero_cat

from bosw_lightning.core.arguments import batch_shape, flattened
from bosw_lightning.core.clouds import clouds_in, is_list_of, real_array
from bosw_lightning.core.errors import BoswError, log, unknown
from bosw_lightning.core.io.features import fitting_columns
from bosw_lightning.core.io.shape import Shape
from bosw_lightning.core.kernels.nearest import Nearest
from bosw_lightning.core.machine import on_threads
from bosw_lightning.core.scoring.distances import OneWay
from bosw_lightning.core.scoring.options import SCORES, ScoreOptions, is_unit_size, thresholds_in
from bosw_lightning.core.scoring.placing import size_of
from bosw_lightning.core.scoring.scores import NEED_THRESHOLD, OF_POINTS, score_pair, with_thresholds, without_threshold
from bosw_lightning.core.sphere.randomise import SCORING_DIRECTIONS
from bosw_lightning.core.storage import cache_key
from bosw_lightning.core.transport.limits import is_quick
from bosw_lightning.functional import sliced_wasserstein
from bosw_lightning.nn.ops.clouds import Clouds, as_pair, as_tensor
from bosw_lightning.nn.ops.neighbours import gather, nearest
from bosw_lightning.nn.ops.precision import WIDEST_FLOAT

from .base import WideMetric

_KNOWN = (*SCORES, "emd_of_w2")
_OTHER_DCD = "dcd of other sizes"
_SIZE = "size"


def _shape_of(points: np.ndarray, normals: np.ndarray | None) -> Shape:
    """Three further columns of length 1 are normals too."""
    if normals is not None:
        if normals.shape != points.shape or points.shape[1] != 3:
            raise BoswError(f"normals have shape {normals.shape}, and their cloud {points.shape}. Give (n, 3).")
        return Shape(points, features={"normals": normals})
    if points.shape[1] == 6 and "normals" in fitting_columns(points):
        return Shape(points[:, :3], features={"normals": points[:, 3:]})
    return Shape(points)


def _on_cpu(clouds: Sequence[Tensor] | Tensor) -> list[np.ndarray]:
    """With one copy from their device."""
    if isinstance(clouds, Tensor):
        return list(real_array("a batch", clouds))
    joined = real_array("a cloud", torch.cat(list(clouds)))
    return np.split(joined, np.cumsum([len(cloud) for cloud in clouds])[:-1])


def _shapes(name: str, clouds: Sequence[Tensor] | Tensor, normals: Clouds | None) -> list[Shape]:
    if normals is None:
        return [_shape_of(points, None) for points in _on_cpu(clouds)]
    beside = clouds_in(f"the normals of {name}", normals, as_tensor)[0]
    if len(beside) != len(clouds):
        raise BoswError(f"there are {len(clouds)} {name}, but normals for {len(beside)}. Give them for each.")
    return list(map(_shape_of, _on_cpu(clouds), _on_cpu(beside)))


def _paired(outputs: Clouds, targets: Clouds) -> tuple[Any, Any]:
    """Two batches (b, n, d), which were broadcast; or two lists of clouds of any sizes. Each pair has one type."""
    if not (is_list_of(outputs) or is_list_of(targets)):
        pair = as_pair(outputs, targets)
        return flattened(pair, batch_shape(pair))[:2]
    if len(outputs) != len(targets):
        raise BoswError(f"there are {len(outputs)} outputs and {len(targets)} targets. Give one for each.")
    pairs = list(map(as_pair, outputs, targets))
    return [pair.x for pair in pairs], [pair.y for pair in pairs]


def _ways_on_device(x: Tensor, y: Tensor, outputs: list[Shape], targets: list[Shape]) -> list[tuple[OneWay, OneWay]]:
    """A GPU finds the neighbours sooner than the CPU could."""
    ways = []
    for start, end, indices, shapes in zip((x, y), (y, x), nearest(x, y), ((outputs, targets), (targets, outputs))):
        distances = (start.to(WIDEST_FLOAT) - gather(end, indices)).norm(dim=2)
        ways.append(map(OneWay, *shapes, map(Nearest, distances.cpu().numpy(), indices.cpu().numpy())))
    return list(zip(*ways))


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
        fscore_threshold: In the clouds' units. The default is 0.01 if the median target measures from 0.32 to
            3.2. For other targets there is none, and the shares and ``dcd`` are left out.
            With several, the first gives ``fscore``, and each gives ``fscore@0.02`` and so on.
        scores: Only these. ``emd`` and ``w2`` take nearly all of the time, so for clouds of over 100,000 points they
            must be named. ``emd_of_w2`` may be named too: the mean distance in the plan of ``w2``.
        tolerance: ``emd`` and ``w2`` are at most this share too high. With 0 they are exact.
        **kwargs: torchmetrics' own.

    >>> scores, x = ReconstructionScores(), torch.tensor([[[0.0, 0.0], [10.0, 0.0]]])
    >>> scores.update(x, x + torch.tensor([3.0, 4.0]))
    >>> [float(scores.compute()[name]) for name in ("cd_l1", "cd_l2", "emd")]
    [5.0, 50.0, 5.0]
    """

    count: Tensor
    sizes: list[Tensor]

    def __init__(
        self,
        fscore_threshold: float | Sequence[float] | None = None,
        *,
        scores: Sequence[str] | None = None,
        tolerance: float = 1e-3,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.options = ScoreOptions(fscore_threshold=thresholds_in(fscore_threshold), tolerance=tolerance)
        self.are_named = scores is not None
        self.names = (
            SCORES if scores is None else (scores,) if isinstance(scores, str) else tuple(dict.fromkeys(scores))
        )
        for name in self.names or [""]:
            if name not in _KNOWN:
                raise unknown("score", name, SCORES)
        self.columns = with_thresholds(self.names, self.options.fscore_threshold)
        self._noticed: set[str] = set()
        # Only ``compute`` knows the targets' median size, so DCD is summed for either answer.
        self._scales = [self.options.scale(is_unit_size=True), self.options.scale(is_unit_size=False)]
        has_other_dcd = "dcd" in self.names and self._scales[1].thresholds and self._scales[0] != self._scales[1]
        self._summed = [*self.columns, _OTHER_DCD] if has_other_dcd else self.columns
        self._needs_sizes = bool(
            has_other_dcd or (not self._scales[1].thresholds and {*NEED_THRESHOLD} & {*self.names})
        )

        # A MetricCollection merges metrics whose states have the same names and values, so the name holds the settings.
        self._sums = f"sums_{cache_key(self.columns, self.options, self.are_named)}"
        self.add_state(self._sums, torch.zeros(2, len(self._summed), dtype=WIDEST_FLOAT), "sum")
        self.add_state("count", torch.zeros((), dtype=torch.int64), "sum")
        if self._needs_sizes:
            self.add_state("sizes", [], "cat")

    def _notice(self, message: str) -> None:
        if message not in self._noticed:
            self._noticed.add(message)
            log.warning(message)

    def _score(self, output: Shape, target: Shape, names: list[str], ways: Any) -> dict[str, float]:
        size = {_SIZE: size_of(target, self.options)} if self._needs_sizes else {}
        if not (np.isfinite(output.points).all() and np.isfinite(target.points).all()):
            return {name: math.nan for name in self._summed if name != "normal_consistency" or output.features} | size
        options = self.options
        largest = max(len(output.points), len(target.points))
        if self.are_named and not is_quick(largest, largest, output.points.shape[1], options.tolerance):
            options = dataclasses.replace(options, n_points=largest)
        scores = score_pair(output, target, options, self._scales[0], names, ways)
        if _OTHER_DCD in self._summed:
            scores.values[_OTHER_DCD] = score_pair(output, target, options, self._scales[1], ["dcd"], ways).values[
                "dcd"
            ]
        if scores.left_out:
            self._notice(
                f"The clouds are too large for {', '.join(scores.left_out)}, unless those are named in scores."
            )
        return scores.values | size

    @torch.no_grad()
    def _rows(self, outputs: Clouds, targets: Clouds, *normals: Clouds | None) -> list[dict[str, float]]:
        x, y = _paired(outputs, targets)
        if not len(x):
            return []
        first = _shapes("outputs", x, normals[0])
        second = _shapes("targets", y, normals[1])
        for output, target in zip(first, second):
            if output.points.shape[1] != target.points.shape[1]:
                raise BoswError("only one side's last three columns are normals. Pass the points and normals apart.")
        uses_device = isinstance(x, Tensor) and not x.is_cpu and first[0].points.shape[1] == x.shape[2]
        names = [name for name in self.names if not (uses_device and name == "sw2")]
        needs_neighbours = uses_device and any(name == "dcd" or name not in OF_POINTS for name in names)
        ways: Sequence[Any] = _ways_on_device(x, y, first, second) if needs_neighbours else [None] * len(x)
        rows = on_threads(lambda number: self._score(first[number], second[number], names, ways[number]), range(len(x)))
        if len(names) < len(self.names):
            for row, value in zip(rows, sliced_wasserstein(x, y, n_projections=SCORING_DIRECTIONS).tolist()):
                row["sw2"] = value
        return rows

    def _at_scale(self, values: dict[str, Tensor], sizes: Any) -> dict[str, Tensor]:
        """As ``score`` gives them for targets of these sizes."""
        other_dcd = values.pop(_OTHER_DCD, None)
        sizes = [size for size in sizes if math.isfinite(size)]
        if not sizes or is_unit_size(sizes):
            return values
        if other_dcd is not None:
            return values | {"dcd": other_dcd}
        left_out = [name for name in values if name in NEED_THRESHOLD]
        self._notice(f"Left out {', '.join(left_out)}: {without_threshold()}.")
        return {name: value for name, value in values.items() if name not in left_out}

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
        values = {
            name: torch.tensor([row[name] for row in rows], dtype=WIDEST_FLOAT, device=device)
            for name in self._summed
            if all(name in row for row in rows)
        }
        return self._at_scale(values, [row[_SIZE] for row in rows if _SIZE in row])

    def update(
        self,
        outputs: Clouds,
        targets: Clouds,
        output_normals: Clouds | None = None,
        target_normals: Clouds | None = None,
    ) -> None:
        """Add pairs: one ``(n, d)`` and ``(m, d)``, a batch of each, or lists of clouds of any sizes."""
        rows = self._rows(outputs, targets, output_normals, target_normals)
        totals = [sum(row.get(name, 0.0) for row in rows) for name in self._summed]
        counts = [sum(name in row for row in rows) for name in self._summed]
        sums = getattr(self, self._sums)
        setattr(self, self._sums, sums + sums.new_tensor([totals, counts]))
        self.count = self.count + len(rows)
        if self._needs_sizes:
            self.sizes.append(sums.new_tensor([row[_SIZE] for row in rows]))

    def compute(self) -> dict[str, Tensor]:
        """The means of the scores that every pair has."""
        totals, counts = getattr(self, self._sums)
        is_whole = (counts == self.count).tolist()
        means = {name: mean for name, mean, kept in zip(self._summed, totals / counts, is_whole) if kept}
        has_sizes = self._needs_sizes and len(self.sizes)
        return self._at_scale(means, dim_zero_cat(self.sizes).tolist() if has_sizes else [])
