"""The scores of outputs against their targets."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric

from bosw_lightning.core.errors import BoswError, log, require_number, unknown
from bosw_lightning.core.machine import on_threads
from bosw_lightning.core.randomness import thinned
from bosw_lightning.core.transport.matching import best_plan, is_matched
from bosw_lightning.nn.losses import unbiased_sw2
from bosw_lightning.nn.ops import Clouds, as_pair
from bosw_lightning.nn.ops.clouds import as_tensor, batch_shape, flattened
from bosw_lightning.nn.ops.neighbours import gather, nearest
from bosw_lightning.nn.ops.precision import WIDEST_FLOAT

SCORES = ("cd_l1", "cd_l2", "fscore", "dcd", "hausdorff", "emd", "w2", "sw2")
TRANSPORT = {"emd": 1.0, "w2": 2.0, "emd_of_w2": 2.0}  # the p of each one's matching
_MOST_MATCHED = 16_384
_MOST_SPLIT_PAIRS = 1 << 22  # POT takes about a second for so many
_DCD_SHARPNESS = 1000


def transported_sizes(n: int, m: int) -> tuple[int, int]:
    """How many points of each cloud transport takes, so that no pair takes more than a second or two."""
    if (is_matched(n, m) and max(n, m) <= _MOST_MATCHED) or n * m <= _MOST_SPLIT_PAIRS:
        return n, m
    return min(n, m, _MOST_MATCHED), min(n, m, _MOST_MATCHED)


def transport_note(n: int, m: int) -> str:
    """What was done, unless that is a plain matching of all points."""
    kept = transported_sizes(n, m)
    if kept != (n, m):
        return (
            f"For emd and w2, clouds of {n:,} and {m:,} points were thinned at random to {kept[0]:,}, "
            "which raises both a little."
        )
    return "" if n == m else f"For emd and w2, clouds of {n:,} and {m:,} points got equal total mass, and points split."


def nearest_distances(x: Tensor, y: Tensor) -> list[tuple[Tensor, Tensor]]:
    """For x's points and then y's: the distance to the other cloud, and the index of the nearest point there."""
    found = []
    for own, other, indices in zip((x, y), (y, x), nearest(x, y)):
        gaps = own.to(WIDEST_FLOAT) - gather(other, indices)
        found.append((gaps.norm(dim=2), indices))
    return found


def _density_aware(distances: Tensor, indices: Tensor, others: int) -> Tensor:
    """One way of Wu et al.'s distance. Where a cloud has more points than the other, each may share a neighbour."""
    choosers = indices.new_zeros(len(indices), others).scatter_add_(1, indices, torch.ones_like(indices))
    fair_share = max(1.0, indices.shape[1] / others)
    credit = (fair_share / choosers.gather(1, indices).to(distances.dtype)).clamp(max=1)
    return (1 - (-_DCD_SHARPNESS * distances.square()).exp() * credit).mean(1)


def _by_neighbours(x: Tensor, y: Tensor, threshold: float) -> dict[str, Tensor]:
    (there, in_y), (back, in_x) = nearest_distances(x, y)
    precision, recall = ((distances < threshold).to(there.dtype).mean(1) for distances in (there, back))
    return {
        "cd_l1": (there.mean(1) + back.mean(1)) / 2,
        "cd_l2": there.square().mean(1) + back.square().mean(1),
        "fscore": 2 * precision * recall / (precision + recall).clamp(min=1e-12),
        "dcd": (_density_aware(there, in_y, y.shape[1]) + _density_aware(back, in_x, x.shape[1])) / 2,
        "hausdorff": torch.maximum(there.amax(1), back.amax(1)),
    }


def _by_transport(x: Tensor, y: Tensor, p: float, tolerance: float) -> Tensor:
    """(B, 2): W_p, and the mean distance in its plan."""
    n, m = transported_sizes(x.shape[1], y.shape[1])

    def distances(pair: tuple[np.ndarray, np.ndarray]) -> tuple[float, float]:
        a, b = thinned(pair[0], n), thinned(pair[1], m)
        plan = best_plan(a, b, p, tolerance)
        return plan.distance, plan.mass @ np.linalg.norm(a[plan.x_point] - b[plan.y_point], axis=1)

    pairs = list(zip(x.cpu().double().numpy(), y.cpu().double().numpy()))
    return torch.tensor(on_threads(distances, pairs), dtype=WIDEST_FLOAT).view(-1, 2).to(x.device)


def _is_list(clouds: Clouds) -> bool:
    return isinstance(clouds, list | tuple) and bool(clouds) and as_tensor("a cloud", clouds[0]).ndim == 2


class ReconstructionScores(Metric):
    """The mean scores of outputs against their targets, over all batches and ranks. Nothing is rescaled.

    With a and b the distances from each cloud's points to the other cloud, ``compute()`` gives:

    - ``cd_l1``: (mean a + mean b) / 2, and ``cd_l2``: mean a² + mean b²: the two Chamfer distances
    - ``fscore``: the harmonic mean of the shares of a and of b that are under ``fscore_threshold``
    - ``dcd``: the density-aware Chamfer distance, and ``hausdorff``: the largest a or b
    - ``emd`` and ``w2``: W_1 and W_2, each from its own best matching, and ``sw2``: the sliced W_2

    Args:
        fscore_threshold: In the clouds' units.
        scores: Only these. ``emd`` and ``w2`` take nearly all of the time. ``emd_of_w2`` may be named too: the mean
            distance in the matching of ``w2``.
        tolerance: ``emd`` and ``w2`` are at most this share too high. With 0 they are exact.
        **kwargs: torchmetrics' own.

    >>> scores, x = ReconstructionScores(), torch.tensor([[[0.0, 0.0], [10.0, 0.0]]])
    >>> scores.update(x, x + torch.tensor([3.0, 4.0]))
    >>> [float(scores.compute()[name]) for name in ("cd_l1", "cd_l2", "emd")]
    [5.0, 50.0, 5.0]
    """

    full_state_update, is_differentiable = False, False
    total: Tensor
    count: Tensor

    def __init__(
        self, fscore_threshold: float = 0.01, *, scores: Sequence[str] = SCORES, tolerance: float = 1e-3, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        require_number("fscore_threshold", fscore_threshold, 0, strict=True)
        require_number("tolerance", tolerance, 0)
        self.names = (scores,) if isinstance(scores, str) else tuple(dict.fromkeys(scores))
        for name in self.names or [""]:
            if name not in (*SCORES, *TRANSPORT):
                raise unknown("score", name, SCORES)
        self.fscore_threshold, self.tolerance = fscore_threshold, tolerance
        self._has_noted = False
        self.add_state("total", torch.zeros(len(self.names), dtype=WIDEST_FLOAT), "sum")
        self.add_state("count", torch.zeros((), dtype=torch.int64), "sum")

    @torch.no_grad()
    def each(self, outputs: Clouds, targets: Clouds) -> dict[str, Tensor]:
        """The scores of each pair, ``(pairs,)``. They are not added to the means."""
        if _is_list(outputs) or _is_list(targets):
            if len(outputs) != len(targets):
                raise BoswError(f"there are {len(outputs)} outputs and {len(targets)} targets. Give one for each.")
            rows = [self.each(*pair) for pair in zip(outputs, targets)]
            return {name: torch.cat([row[name] for row in rows]) for name in self.names}
        pair = as_pair(outputs, targets)
        x, y = flattened(pair, batch_shape(pair))[:2]
        found = {"sw2": unbiased_sw2(x, y).to(WIDEST_FLOAT)} if "sw2" in self.names else {}
        orders = {TRANSPORT[name] for name in self.names if name in TRANSPORT}
        if 1 in orders:
            found["emd"] = _by_transport(x, y, 1.0, self.tolerance)[:, 0]
        if 2 in orders:
            found["w2"], found["emd_of_w2"] = _by_transport(x, y, 2.0, self.tolerance).unbind(1)
        if set(self.names) - found.keys():
            found |= _by_neighbours(x, y, self.fscore_threshold)
        sizes = x.shape[1], y.shape[1]
        if orders and not self._has_noted and transported_sizes(*sizes) != sizes:
            self._has_noted = True
            log.warning(transport_note(*sizes))
        return {name: found[name] for name in self.names}

    def update(self, outputs: Clouds, targets: Clouds) -> None:
        """Add pairs: one ``(n, d)`` and ``(m, d)``, a batch of each, or lists of clouds of any sizes."""
        scores = torch.stack(list(self.each(outputs, targets).values()))
        self.total += scores.sum(1).to(self.total)
        self.count += scores.shape[1]

    def compute(self) -> dict[str, Tensor]:
        return dict(zip(self.names, self.total / self.count))


RUN_NAMES = {"cd_l2": "chamfer", "emd_of_w2": "emd", "hausdorff": "worst_point"}  # what a run calls these
RUN_THRESHOLD = 0.05  # of its F-score, in the model's frame, where a cloud fills the unit ball


def run_scores(*names: str) -> ReconstructionScores:
    """The scores of validation and ``bosw evaluate``, by a run's names for them."""
    own = {theirs: ours for ours, theirs in RUN_NAMES.items()}
    return ReconstructionScores(RUN_THRESHOLD, scores=[own.get(name, name) for name in names], tolerance=0)
