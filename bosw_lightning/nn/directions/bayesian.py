"""The paper's selectors. BOSW and RBOSW grow a set from nothing; ABOSW and ARBOSW refine a design."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bosw_lightning.core.errors import require_count, require_number, unknown
from bosw_lightning.core.sphere import designs

from .acquisitions import ACQUISITIONS
from .gaussian_process import GaussianProcess
from .selector import Costs, Stateless, require_dimension

_SEED_DESIGNS = {"coulomb": designs.coulomb, "spiral": designs.spiral, "axial": designs.axial}


def _uniform(count: int, dim: int, generator: torch.Generator) -> Tensor:
    normal = torch.randn(dim, count, generator=generator, dtype=torch.float32)
    normal = normal.masked_fill_(normal == 0, 1e-10)
    return (normal / normal.square().sum(0).sqrt()).T


def _nearest_cosine(pool: Tensor, held: Tensor) -> Tensor:
    parts = [(part @ pool.T).amax(0) for part in held.float().split(128)]
    return parts[0] if len(parts) == 1 else torch.stack(parts).amax(0)


@dataclass(eq=False)
class _Bayesian(Stateless):
    """One round of Bayesian optimisation, and its options. ``SelectorOptions`` describes them."""

    acquisition: str = "ucb"
    beta: float = 0.7
    pool_size: int = 4096
    batch_size: int = 5
    cosine_cutoff: float = 0.98
    noise: float = 1e-3
    max_observations: int = 512
    annealed: bool = False
    gamma: float = 0.5
    refresh_every: int | None = None
    refresh_unit: str = "step"
    rotate: bool = False

    def __post_init__(self) -> None:
        self.acquisition = str(self.acquisition).lower().replace("-", "_").replace("logei", "log_ei")
        if self.acquisition not in ACQUISITIONS:
            raise unknown("acquisition", self.acquisition, ACQUISITIONS)
        require_number("beta", self.beta, 0)
        require_count("pool_size", self.pool_size, most=1_000_000)
        require_count("batch_size", self.batch_size)
        require_number("cosine_cutoff", self.cosine_cutoff, -1, 1, strict=True)
        require_number("noise", self.noise, 0, strict=True)
        require_count("max_observations", self.max_observations, 2)
        require_number("gamma", self.gamma, 0, 1, strict=True)

    def _fit(self, seen: Tensor, values: Tensor, generator: torch.Generator) -> GaussianProcess:
        if len(seen) > self.max_observations:  # the best quarter, and a random sample of the rest
            order = values.argsort(descending=True)
            best = self.max_observations // 4
            rest = order[best:][torch.randperm(len(order) - best, generator=generator)]
            kept = torch.cat([order[:best], rest[: self.max_observations - best]])
            seen = seen[kept]
            values = values[kept]
        return GaussianProcess(seen, values.nan_to_num(0, 0, 0), self.noise)

    def _propose(
        self, count: int, done: int, held: Tensor, seen: Tensor, values: Tensor, generator: torch.Generator
    ) -> Tensor:
        """``count`` new directions, away from ``held`` and each other. ``done`` picks came before them."""
        dim = held.shape[1]
        by_chance = torch.zeros(count, dtype=torch.bool)
        if self.annealed:  # pick t is the acquisition's with probability t^-gamma
            by_chance = torch.rand(count, generator=generator) >= (done + 1 + torch.arange(count)) ** -self.gamma
        picks = _uniform(count, dim, generator).clone()
        if not by_chance.all():
            process = self._fit(seen, values, generator)
            picks[~by_chance] = self._best(int((~by_chance).sum()), process, held, generator)
        return picks.double()

    def _best(self, count: int, process: GaussianProcess, held: Tensor, generator: torch.Generator) -> Tensor:
        pool = _uniform(max(self.pool_size, count), held.shape[1], generator)
        nearest = _nearest_cosine(pool, held).numpy()
        points = pool.numpy()
        cutoff = self.cosine_cutoff
        picks: list[int] = []
        while len(picks) < count:
            free = np.flatnonzero(nearest <= cutoff)
            if len(free):
                candidates = points[free]
                scores = ACQUISITIONS[self.acquisition](process, torch.from_numpy(candidates), self.beta, generator)
                left = np.nan_to_num(scores.double().numpy(), nan=-1e300, neginf=-1e300)
                while len(picks) < count and left[best := int(left.argmax())] > -np.inf:
                    picks.append(int(free[best]))
                    nearest = np.maximum(nearest, points @ points[picks[-1]])
                    nearest[picks[-1]] = 2
                    left[nearest[free] > cutoff] = -np.inf
            # The pool is dry: shrink the caps, and in the end allow repeats.
            cutoff = (1 + cutoff) / 2 if cutoff < 1 - 1e-6 else 1.5
        return pool[picks]


@dataclass(eq=False)
class Grown(_Bayesian):
    """Starts from a few random directions, and keeps every direction that it evaluates."""

    n_init: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.n_init is not None:
            require_count("n_init", self.n_init)

    def select(self, costs: Costs, *, n_projections: int, dim: int, generator: torch.Generator, **_: Any) -> Tensor:
        first = min(n_projections, self.n_init or max(2, min(15, n_projections // 3)))
        held = _uniform(first, dim, generator).double()
        values = costs(held)
        while (missing := n_projections - len(held)) > 0:
            # Always a whole batch, so that a shorter run is a prefix of a longer one.
            picks = self._propose(self.batch_size, len(held) - first, held, held, values, generator)[:missing]
            held = torch.cat([held, picks])
            values = torch.cat([values, costs(picks)])
        return held


@dataclass(eq=False)
class Refined(_Bayesian):
    """Starts from a design. In each round, a batch of picks takes the place of the lowest costs."""

    rounds: int = 2
    seed_design: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("rounds", self.rounds, 0)
        if self.seed_design is not None and self.seed_design not in _SEED_DESIGNS:
            raise unknown("seed_design", str(self.seed_design), _SEED_DESIGNS)

    def select(self, costs: Costs, *, n_projections: int, dim: int, generator: torch.Generator, **_: Any) -> Tensor:
        design = _SEED_DESIGNS[self.seed_design or ("coulomb" if dim == 3 else "axial")]
        require_dimension(f"seed_design={self.seed_design}", design in designs.ONLY_3D, dim)
        held = torch.from_numpy(design(n_projections, dim))
        held_values = costs(held)
        seen = held.clone()
        values = held_values.clone()
        count = min(self.batch_size, n_projections)
        for done in range(self.rounds):
            picks = self._propose(count, done * count, held, seen, values, generator)
            picked_values = costs(picks)
            worst = held_values.argsort(stable=True)[:count]
            held[worst] = picks
            held_values[worst] = picked_values
            seen = torch.cat([seen, picks])
            values = torch.cat([values, picked_values])
        return held
