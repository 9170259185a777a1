"""What a selector is, and the two kinds that need no costs: a fixed design and a fresh random draw."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bosw_lightning.core.errors import BoswError
from bosw_lightning.core.sphere import designs, randomise
from bosw_lightning.core.sphere.randomise import Draws

Costs = Callable[[Tensor], Tensor]


class Selector(ABC):
    """Chooses slicing directions. It sees the data only through a black box, ``directions (k, d) -> costs (k,)``.

    Tensors that a selector is given are float32, or float64 where the clouds are, and on the CPU.

    >>> class Best(Selector):
    ...     def select(self, costs, *, n_projections, dim, generator, progress):
    ...         pool = torch.nn.functional.normalize(torch.randn(4 * n_projections, dim, generator=generator), dim=1)
    ...         return pool[costs(pool).topk(n_projections).indices]

    Attributes:
        refresh_every: How often :meth:`select` is called; ``None`` for once.
        refresh_unit: ``"step"`` or ``"epoch"``.
        rotate: Turn the selected set at random for each step and cloud, which makes the estimate unbiased.
    """

    refresh_every: int | None = 1
    refresh_unit: str = "step"
    rotate: bool = False

    @abstractmethod
    def select(
        self, costs: Costs, *, n_projections: int, dim: int, generator: torch.Generator, progress: float
    ) -> Tensor:
        """Return ``(n_projections, dim)`` directions. They are scaled to unit length for you.

        Args:
            costs: The cost of each of some directions, averaged over the global batch.
            n_projections: How many directions to return.
            dim: The dimension of the points.
            generator: The source of all randomness. It follows from the seed and the step, so runs resume exactly.
            progress: The share of the run that is done, from 0 to 1. It stays 0 where the run's length is unknown.
        """

    def observe(self, directions: Tensor, costs: Tensor) -> None:  # noqa: B027
        """Learn from the ``(L, d)`` directions of a training step and their ``(L,)`` costs. Optional."""

    def state_dict(self) -> dict[str, Any]:
        """What a checkpoint keeps: by default, each attribute made of tensors, numbers, text and their containers."""
        return {name: copy.deepcopy(value) for name, value in vars(self).items() if _is_plain(value)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update(copy.deepcopy(state))


def _is_plain(value: Any) -> bool:
    if type(value) is dict:
        return all(_is_plain(item) for item in value.items())
    if type(value) in (list, tuple):
        return all(_is_plain(item) for item in value)
    return type(value) in (Tensor, bool, int, float, str, type(None))


class Stateless(Selector):
    """A selector whose attributes are all options, which the caller sets and no checkpoint should overrule."""

    def state_dict(self) -> dict[str, Any]:
        return {}


def require_dimension(name: str, only_3d: bool, dim: int) -> None:
    if only_3d and dim != 3:
        raise BoswError(
            f"'{name}' exists only for 3-D points, and these have dimension {dim}. "
            "Use a selector that works in any dimension, such as 'axial', 'orthonormal' or 'rgqsw'."
        )


class Designed(Stateless):
    """One fixed design, rotated at random or not."""

    refresh_every = None

    def __init__(self, name: str, design: Callable[[int, int], np.ndarray], rotate: bool) -> None:
        self.name = name
        self.design = design
        self.rotate = rotate

    def select(self, costs: Costs, *, n_projections: int, dim: int, **_: Any) -> Tensor:
        require_dimension(self.name, self.design in designs.ONLY_3D, dim)
        return torch.from_numpy(self.design(n_projections, dim))


class Redrawn(Stateless):
    """A fresh draw for each step and cloud. What :meth:`select` returns is one such draw."""

    refresh_every = None

    def __init__(self, name: str, draw: Callable[[int, int, Draws], np.ndarray]) -> None:
        self.name = name
        self.draw = draw

    def select(self, costs: Costs, *, n_projections: int, dim: int, generator: torch.Generator, **_: Any) -> Tensor:
        require_dimension(self.name, self.draw is randomise.scrambled_equal_area, dim)
        return torch.from_numpy(self.draw(n_projections, dim, draws_from(generator))[0])


def draws_from(generator: torch.Generator) -> Draws:
    return Draws((int(torch.randint(2**62, (), generator=generator)),), 1)


def is_unbiased(selector: Selector) -> bool:
    """Whether each cloud gets its own directions, each of them uniform on the sphere."""
    return selector.rotate or isinstance(selector, Redrawn)


def directions_for(selector: Selector, selected: Tensor, draws: Draws) -> Tensor:
    """The (clouds, L, d) directions of an unbiased selector."""
    if isinstance(selector, Redrawn):
        return torch.from_numpy(selector.draw(selected.shape[0], selected.shape[1], draws))
    return torch.from_numpy(randomise.rotate(selected.numpy(), draws))


def selection(
    selector: Selector, costs: Costs, count: int, dim: int, seed: int, step: int = 0, progress: float = 0.0
) -> Tensor:
    """What ``select`` returns for this seed and step, as unit vectors in float64 on the CPU."""
    generator = torch.Generator().manual_seed(int(np.random.SeedSequence((seed, step)).generate_state(1)[0]))
    with torch.autocast("cpu", enabled=False):
        returned = selector.select(costs, n_projections=count, dim=dim, generator=generator, progress=progress)
    who = f"{type(selector).__name__}.select"
    shape = tuple(returned.shape) if isinstance(returned, Tensor | np.ndarray) else type(returned).__name__
    if shape != (count, dim):
        raise BoswError(f"{who} must return a tensor of shape (n_projections, dim) = {(count, dim)}, not {shape}.")
    directions = torch.as_tensor(returned).detach().cpu().double()
    directions = directions / directions.norm(dim=1, keepdim=True)
    if not directions.isfinite().all():
        raise BoswError(f"{who} returned a direction that is zero or not finite. Return unit vectors.")
    return directions
