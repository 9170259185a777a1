"""The scores of a generator's samples against a set of reference shapes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric

from bosw_lightning.core.errors import BoswError, log, unknown
from bosw_lightning.core.machine import on_threads
from bosw_lightning.core.progress import progress_bar
from bosw_lightning.core.randomness import thinned
from bosw_lightning.core.scoring.nearest_clouds import ChamferSearch, Search, TransportSearch, sliced_bounds
from bosw_lightning.nn.ops import Clouds
from bosw_lightning.nn.ops.precision import WIDEST_FLOAT
from bosw_lightning.nn.tools.estimate import Estimate
from bosw_lightning.nn.tools.pairs import cloud_list

DISTANCES = ("cd", "emd")
MOST_CLOUDS = 10_000  # in both sets together; the bounds of all pairs then take 4 GB
_MOST_MATCHED = 16_384


def _share(share: float, count: int) -> Estimate:
    return Estimate(share, math.sqrt(share * (1 - share) / count))


def _scores(search: Search, samples: int, unit: float, description: str) -> dict[str, Estimate]:
    """The search's first clouds are the samples, and the rest the reference."""
    everything = np.arange(len(search.lower))
    is_sample = everything < samples

    def ask(cloud: int) -> tuple[float, int, bool]:
        is_own = is_sample == is_sample[cloud]
        distance, nearest = search.nearest(cloud, everything[~is_own])
        stays = search.has_nearer(cloud, everything[is_own & (everything != cloud)], distance)
        bar.update()
        return distance, nearest, stays

    with progress_bar(None, description, total=len(everything), unit="cloud") as bar:
        distances, nearest, stays = map(np.array, zip(*on_threads(ask, everything.tolist())))
    matched = unit * distances[samples:]
    return {
        "mmd": Estimate(matched.mean(), matched.std(ddof=min(1, len(matched) - 1)) / math.sqrt(len(matched))),
        "cov": _share(len(set(nearest[:samples])) / len(matched), len(matched)),
        "nna": _share(stays.mean(), len(stays)),
    }


def matched_size(clouds: Sequence[np.ndarray]) -> int:
    """The earth mover's distance takes so many points of each cloud."""
    return min(_MOST_MATCHED, *map(len, clouds))


def _unpacked(state: list[Tensor] | Tensor) -> list[np.ndarray]:
    clouds = []
    for packed in state if isinstance(state, list) else [state]:
        rest = packed.cpu().double().numpy()
        while len(rest):
            n, dim = int(rest[0]), int(rest[1])
            clouds.append(rest[2 : 2 + n * dim].reshape(n, dim))
            rest = rest[2 + n * dim :]
    return clouds


class GenerationScores(Metric):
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

    full_state_update, is_differentiable = False, False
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
        self.set_dtype(WIDEST_FLOAT)

    def update(self, clouds: Clouds, real: bool) -> None:
        """Add a batch ``(b, n, d)`` or a list of clouds: to the reference if ``real``, and else to the samples."""
        for cloud in cloud_list("clouds", clouds) if len(clouds) else ():
            values = cloud.detach().to(self.device).to(self.dtype)
            (self.reference if real else self.samples).append(
                torch.cat([values.new_tensor(cloud.shape), values.ravel()])
            )

    def reset(self) -> None:
        kept = [] if self.reset_real_features else list(self.reference)
        super().reset()
        self.reference = kept

    def compute(self) -> dict[str, Tensor]:
        samples, reference = _unpacked(self.samples), _unpacked(self.reference)
        clouds = _checked(samples, reference)
        origin = np.median(clouds[0], axis=0)
        unit = math.ldexp(1.0, math.frexp(max(np.abs(cloud - origin).max() for cloud in clouds))[1])
        clouds, size = [(cloud - origin) / unit for cloud in clouds], matched_size(clouds)
        if "emd" in self.distances and size < max(map(len, clouds)):
            log.warning(f"For the earth mover's distance, the larger clouds were thinned at random to {size:,} points.")
        alike = np.stack([thinned(cloud, size) for cloud in clouds])
        bounds, found = sliced_bounds(alike), {}
        if "cd" in self.distances:
            found["cd"] = _scores(ChamferSearch(clouds, bounds), len(samples), unit**2, "Chamfer")
        if "emd" in self.distances:
            found["emd"] = _scores(TransportSearch(alike, bounds), len(samples), unit, "Earth mover's")
        scores = {f"{name}_{by}": estimate for by, part in found.items() for name, estimate in part.items()}
        self.standard_errors = {name: float(error) for name, (_, error) in scores.items()}
        return {name: torch.tensor(value, dtype=self.dtype, device=self.device) for name, (value, _) in scores.items()}


def _checked(samples: list[np.ndarray], reference: list[np.ndarray]) -> list[np.ndarray]:
    clouds = samples + reference
    if not samples or not reference:
        raise BoswError(
            f"there are {len(samples):,} samples and {len(reference):,} reference clouds. "
            "Add some of each, with real=False and real=True."
        )
    if len(clouds) > MOST_CLOUDS:
        raise BoswError(f"the two sets hold {len(clouds):,} clouds, and the limit is {MOST_CLOUDS:,}. Take fewer.")
    if len(dims := sorted({cloud.shape[1] for cloud in clouds})) > 1:
        raise BoswError(f"some points have {dims[0]} coordinates, and some {dims[1]}. They must have the same.")
    if len(samples) != len(reference):
        log.warning(
            f"There are {len(samples):,} samples and {len(reference):,} reference clouds. Published scores take "
            "equally many: with other counts, the ideal nna is not 0.5, and cov and mmd shift too."
        )
    return clouds
