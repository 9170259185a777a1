"""The scores of a generator's samples against a set of reference shapes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bosw_lightning.core.errors import unknown
from bosw_lightning.core.scoring.generation import DISTANCES, generation_scores
from bosw_lightning.nn.ops import Clouds
from bosw_lightning.nn.ops.precision import WIDEST_FLOAT
from bosw_lightning.nn.tools.inputs import cloud_list

from .base import WideMetric


def _unpacked(state: list[Tensor] | Tensor) -> list[np.ndarray]:
    clouds = []
    for packed in state if isinstance(state, list) else [state]:
        rest = packed.cpu().double().numpy()
        while len(rest):
            n = int(rest[0])
            dim = int(rest[1])
            clouds.append(rest[2 : 2 + n * dim].reshape(n, dim))
            rest = rest[2 + n * dim :]
    return clouds


class GenerationScores(WideMetric):
    """How well a set of samples matches a set of reference shapes, over all batches and ranks. Nothing is rescaled.

    ``compute()`` gives three scores by the Chamfer distance ``cd_l2`` (``mmd_cd``, ...), and three by the exact earth
    mover's distance (``mmd_emd``, ...). After it, ``standard_errors`` holds the sampling error of each.

    - ``mmd``: the mean distance from a reference cloud to its nearest sample. Lower is better.
    - ``cov``: the share of the reference clouds that are some sample's nearest. Higher is better.
    - ``nna``: the share of all clouds whose nearest other cloud is from their own set. 0.5 is ideal, for equal counts.

    Args:
        distances: ``"cd"``, ``"emd"`` or both. The second takes most of the time.
        reset_real_features: As in torchmetrics' FID: with False, ``reset()`` keeps the reference.
        **kwargs: torchmetrics' own.

    >>> scores, reference = GenerationScores(), torch.rand(5, 30, 3)
    >>> scores.update(reference, real=True)
    >>> scores.update(reference, real=False)
    >>> [float(scores.compute()[name]) for name in ("mmd_emd", "cov_emd", "nna_emd")]
    [0.0, 1.0, 0.0]
    """

    samples: list[Tensor]
    reference: list[Tensor]

    def __init__(self, distances: Sequence[str] = DISTANCES, reset_real_features: bool = True, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.distances = (distances,) if isinstance(distances, str) else tuple(distances)
        for name in self.distances:
            if name not in DISTANCES:
                raise unknown("distance", name, DISTANCES)
        self.reset_real_features = reset_real_features
        self.standard_errors: dict[str, float] = {}
        # Each cloud is packed as its size, its dimension and its values. So ranks may hold any clouds, or none.
        self.add_state("samples", [], "cat")
        self.add_state("reference", [], "cat")

    def update(self, clouds: Clouds, real: bool) -> None:
        """Add a batch ``(b, n, d)`` or a list of clouds: to the reference if ``real``, and else to the samples."""
        for cloud in cloud_list("clouds", clouds) if len(clouds) else ():
            values = cloud.detach().to(self.device).to(WIDEST_FLOAT)
            (self.reference if real else self.samples).append(
                torch.cat([values.new_tensor(cloud.shape), values.ravel()])
            )

    def reset(self) -> None:
        kept = [] if self.reset_real_features else list(self.reference)
        super().reset()
        self.reference = kept

    def compute(self) -> dict[str, Tensor]:
        scores = generation_scores(_unpacked(self.samples), _unpacked(self.reference), self.distances)
        self.standard_errors = {name: score.standard_error for name, score in scores.items()}
        return {
            name: torch.tensor(score.value, dtype=WIDEST_FLOAT, device=self.device) for name, score in scores.items()
        }
