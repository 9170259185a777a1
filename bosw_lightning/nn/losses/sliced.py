"""A selector and the distance in one module, for any training loop."""

from typing import Any

import torch
from torch import Tensor

from bosw_lightning.core.errors import BoswError, require_number
from bosw_lightning.core.sphere.randomise import require_design
from bosw_lightning.nn.directions import Selector, build_selector
from bosw_lightning.nn.directions.names import DEFAULT_SELECTOR, NAMES, Unnamed
from bosw_lightning.nn.ops import Pair, pair_distance
from bosw_lightning.nn.ops.clouds import in_type_of_clouds
from bosw_lightning.nn.ops.moments import mean_of
from bosw_lightning.nn.ops.tracing import is_transformed, outside_compiler, outside_transforms, plain_values

from .base import CloudLoss
from .schedule import DirectionCosts, RefreshSchedule


class SlicedWassersteinLoss(CloudLoss):
    """``SW_p(x, y) = (mean over θ of W_p^p(x·θ, y·θ)) ^ (1/p)``, on directions θ that a selector chooses.

    In eval mode the directions are a fixed, seeded, unbiased design, and no state changes. The selector's state is
    part of ``state_dict()``.

    Args:
        selector: A name such as ``"axial"``, the import path of a :class:`Selector` subclass, or such an object. The
            default, ``axial``, is evenly spread and turned at random, so its values are unbiased.
        n_projections: L, the number of directions.
        p: The order, at least 1.
        seed: All randomness is derived from this and the step.
        reduction: ``"mean"``, ``"sum"`` or ``"none"``, over the batch.
        selector_options: Keywords for the selector, even those that are named as one of the loss's own.
        exact_mean: For p = 2: slice the centred clouds, and add what their means contribute, which is known exactly.
        **options: Keywords for the selector too.

    >>> loss = SlicedWassersteinLoss("orthonormal", n_projections=3)
    >>> x = torch.rand(8, 100, 3)
    >>> round(float(loss(x, x + 2.0)), 4)
    2.0
    """

    def __init__(
        self,
        selector: str | Selector | None = None,
        n_projections: int = 100,
        p: float = 2.0,
        seed: int = 0,
        reduction: str = "mean",
        *,
        selector_options: dict[str, Any] | None = None,
        exact_mean: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(reduction)
        require_design(n_projections, seed)
        require_number("p", p, 1)
        if exact_mean and p != 2:
            raise BoswError(f"exact_mean holds only for p = 2, and p is {p}. Leave one of them out.")
        selector = DEFAULT_SELECTOR if selector is None else selector
        self._is_unnamed = isinstance(selector, Unnamed)
        self.selector_options = options | (selector_options or {})
        self.selector = build_selector(selector, **self.selector_options)
        self.n_projections = int(n_projections)
        self.p = float(p)
        self.seed = int(seed)
        self.exact_mean = exact_mean
        built_in = isinstance(selector, str) and "." not in selector
        name = str(selector).strip().lower() if built_in else type(self.selector).__name__
        self.schedule = RefreshSchedule(self.selector, name, self.seed)

    @property
    def directions(self) -> Tensor | None:
        """Those of the last call: ``(L, d)``, or ``(..., L, d)`` where each cloud had its own."""
        return None if self.schedule.last is None else self.schedule.last.directions

    def extra_repr(self) -> str:
        return f"{self.schedule.name!r}, n_projections={self.n_projections}, p={self.p}"

    def distances(self, pair: Pair, step: int | None) -> Tensor:
        if not self.exact_mean:
            return self._sliced(pair, step)
        pair = in_type_of_clouds(pair)
        x_mean = mean_of(pair.x, pair.x_weights)
        y_mean = mean_of(pair.y, pair.y_weights)
        rest = self._sliced(pair._replace(x=pair.x - x_mean, y=pair.y - y_mean), step)
        shift = (x_mean - y_mean)[..., 0, :].expand(*rest.shape, -1) / pair.x.shape[-1] ** 0.5
        return torch.linalg.vector_norm(torch.cat([rest[..., None], shift], -1), dim=-1)

    def _sliced(self, pair: Pair, step: int | None) -> Tensor:
        directions = self.choose_directions(pair, step)
        value, costs = pair_distance(pair, directions, self.p)
        self.record_slices(directions, costs)
        return value

    @outside_compiler
    def choose_directions(self, pair: Pair, step: int | None) -> Tensor:
        schedule = self.schedule
        transformed = is_transformed()
        schedule.selector = self.selector
        schedule.seed = self.seed  # a caller may have set these
        with outside_transforms():
            seen = Pair(*(part if part is None or not transformed else plain_values(part) for part in pair))  # type: ignore[arg-type]
            return schedule.directions(seen, self.n_projections, self.p, step, self.training)

    @outside_compiler
    def record_slices(self, directions: Tensor, costs: Tensor) -> None:
        with outside_transforms():
            self.schedule.record(DirectionCosts(directions, plain_values(costs)), self.training)

    def get_extra_state(self) -> dict[str, Any]:
        return self.schedule.state_dict()

    def set_extra_state(self, state: dict[str, Any]) -> None:
        stored = state.get("name")
        if self._is_unnamed and stored in NAMES and stored != self.schedule.name:
            self.selector = build_selector(stored, **self.selector_options)
            self.schedule = RefreshSchedule(self.selector, stored, self.seed)
        self.schedule.load_state_dict(state)
