"""A selector and the distance in one module, for any training loop."""

import math
import time
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from .._support.errors import BoswError, log, require_count, require_number, require_version, unknown
from ..directions import Selector, build_selector, directions_for, is_unbiased, most_accurate, selection
from ..directions.randomise import Draws
from ..ops import as_pair, distance_and_costs, slice_costs, sliced_wasserstein

_STATE_VERSION = 1
MOST_PROJECTIONS = 10_000_000
_SCORING_DIRECTIONS = 256  # in 3-D, more accurate than 10,000 Monte Carlo directions
_TRAINING, _EVALUATION = 1, 2  # separate streams of random numbers


class Ranks:
    """The processes that train together. This one stands for a single process."""

    rank, size = 0, 1

    def sum(self, values: Tensor) -> Tensor:
        return values

    def from_first(self, values: Tensor) -> Tensor:
        return values


@dataclass(frozen=True)
class Clock:
    """Where training stands. ``part`` numbers the batches that are accumulated into one step."""

    step: int
    epoch: int = 0
    progress: float = 0.0
    part: int = 0
    ranks: Ranks = field(default_factory=Ranks)


def _with_lengths(name: str, lengths: Any, weights: Any, cloud: Tensor) -> Tensor | None:
    """Padding is a weight of zero."""
    if lengths is None:
        return weights
    lengths, size = torch.as_tensor(lengths), cloud.shape[-2]
    if lengths.shape != cloud.shape[:-2] or lengths.is_floating_point():
        raise BoswError(f"{name} must be integers of shape {tuple(cloud.shape[:-2])}, one for each cloud.")
    readable = lengths.device.type == "cpu" and not torch.compiler.is_compiling()
    if readable and not ((lengths >= 1) & (lengths <= size)).all():
        raise BoswError(
            f"{name} must be from 1 to the padded size, {size}; it holds {lengths.flatten().tolist()[:20]}."
        )
    real = torch.arange(size, device=cloud.device) < lengths.to(cloud.device, non_blocking=True)[..., None]
    if weights is None:
        return real.to(cloud.dtype)
    weights = torch.as_tensor(weights, device=cloud.device)
    if weights.shape[-1:] != real.shape[-1:]:
        raise BoswError(f"the weights have shape {tuple(weights.shape)}, but their cloud is padded to {size} points.")
    return weights.where(real, 0)


def _send(directions: Tensor, like: Tensor) -> Tensor:
    """Copy to the clouds' device without waiting for it."""
    directions = directions.to(like.dtype)
    return (directions.pin_memory() if like.is_cuda else directions).to(like.device, non_blocking=True)


class SlicedWassersteinLoss(nn.Module):
    """``SW_p(x, y) = (mean over θ of W_p^p(x·θ, y·θ)) ^ (1/p)``, on directions θ that a selector chooses.

    In eval mode the directions are a fixed, seeded, unbiased design, and no state changes. The selector's state is
    part of ``state_dict()``.

    Args:
        selector: A name such as ``"abosw"``, the import path of a :class:`Selector` subclass, or such an object.
        n_projections: L, the number of directions.
        p: The order, at least 1.
        seed: All randomness is derived from this and the step.
        reduction: ``"mean"``, ``"sum"`` or ``"none"``, over the batch.
        **options: Keywords for the selector.

    Attributes:
        directions: Those of the last call: ``(L, d)``, or ``(..., L, d)`` where each cloud had its own.

    >>> loss = SlicedWassersteinLoss("orthonormal", n_projections=3)
    >>> x = torch.rand(8, 100, 3)
    >>> round(float(loss(x, x + 2.0)), 4)
    2.0
    """

    def __init__(
        self,
        selector: str | Selector = "abosw",
        n_projections: int = 100,
        p: float = 2.0,
        seed: int = 0,
        reduction: str = "mean",
        **options: Any,
    ) -> None:
        super().__init__()
        require_count("n_projections", n_projections, most=MOST_PROJECTIONS)
        require_number("p", p, 1)
        require_count("seed", seed, 0)
        if reduction not in ("mean", "sum", "none"):
            raise unknown("reduction", str(reduction), ("mean", "sum", "none"))
        self.selector = build_selector(selector, **options)
        self.n_projections, self.p, self.seed, self.reduction = int(n_projections), float(p), int(seed), reduction
        self.directions: Tensor | None = None
        built_in = isinstance(selector, str) and "." not in selector
        self._name = str(selector).strip().lower() if built_in else type(self.selector).__name__

        self._clock: Clock | None = None  # set by SelectorCallback
        self._step: int | None = None  # the last step that was seen
        self._ticks = -1  # the count that refreshes follow
        self._period = -1  # of the last refresh
        self._selected: Tensor | None = None
        self._sent: dict[tuple, Tensor] = {}  # shared directions, as the device holds them

        # For dashboards
        self._last_costs: Tensor | None = None
        self._slices = 0
        self._selecting_seconds = 0.0

    def extra_repr(self) -> str:
        return f"{self._name!r}, n_projections={self.n_projections}, p={self.p}"

    def forward(
        self,
        x: Tensor,
        y: Tensor,
        *,
        x_weights: Tensor | None = None,
        y_weights: Tensor | None = None,
        x_lengths: Tensor | None = None,
        y_lengths: Tensor | None = None,
        step: int | None = None,
    ) -> Tensor:
        """The distance between ``x`` ``(..., n, d)`` and ``y`` ``(..., m, d)``, reduced over the batch.

        Lengths ``(...)`` mark padded batches: the padding may hold NaN, and gets a zero gradient. Without a
        ``SelectorCallback`` each training call is a step, unless calls share a value of ``step``.
        """
        x, y = as_pair(x, y)
        wx = _with_lengths("x_lengths", x_lengths, x_weights, x)
        wy = _with_lengths("y_lengths", y_lengths, y_weights, y)
        directions, observer = self._choose(x, y, wx, wy, step)
        values, costs = distance_and_costs(x, y, directions, self.p, wx, wy)
        self._record(directions, costs, observer)
        return values if self.reduction == "none" else values.mean() if self.reduction == "mean" else values.sum()

    @torch.compiler.disable
    def _choose(self, x: Tensor, y: Tensor, wx: Any, wy: Any, step: int | None) -> tuple[Tensor, Ranks | None]:
        """This call's directions and, if the selector is to observe their costs, the ranks to average over."""
        if not self.training:
            return self._shared(_EVALUATION, x), None
        clock, is_new = self._advance(step)
        every, by_epoch = self.selector.refresh_every, self.selector.refresh_unit == "epoch"
        period = 0 if every is None else (clock.epoch if by_epoch else self._ticks) // every
        fits = self._selected is not None and self._selected.shape == (self.n_projections, x.shape[-1])
        if not fits or period != self._period:
            if by_epoch and self._clock is None:
                log.warning("Only a SelectorCallback knows the epoch: without one, the directions are never refreshed.")
            self._select(x.detach(), y.detach(), wx, wy, clock)
            self._period = period
        observes = is_new and type(self.selector).observe is not Selector.observe
        if not is_unbiased(self.selector):
            return self._shared(_TRAINING, x), clock.ranks if observes else None
        assert self._selected is not None
        batch = max(x.shape[:-2], y.shape[:-2], key=lambda shape: (len(shape), math.prod(shape)))
        draws = Draws(
            (self.seed, _TRAINING, clock.step, clock.part), math.prod(batch), clock.ranks.rank, clock.ranks.size
        )
        directions = directions_for(self.selector, self._selected, draws).reshape(*batch, *self._selected.shape)
        return _send(directions, x), clock.ranks if observes else None

    def _advance(self, step: int | None) -> tuple[Clock, bool]:
        if self._clock is not None:
            clock, self._ticks = self._clock, self._clock.step
        else:
            if step is not None:
                step = int(step) if isinstance(step, Tensor) else step
                require_count("step", step, 0)
            clock = Clock(int(step) if step is not None else 0 if self._step is None else self._step + 1)
            self._ticks = clock.step if self._step is None else self._ticks + (clock.step != self._step)
        is_new, self._step = clock.step != self._step, clock.step
        return clock, is_new

    def _shared(self, stream: int, like: Tensor) -> Tensor:
        dim = like.shape[-1]
        key = (stream, self.n_projections, dim, like.dtype, like.device, torch.is_inference_mode_enabled())
        if key not in self._sent:
            if stream == _EVALUATION:
                directions = evaluation_directions(self.n_projections, dim, self.seed)
            else:
                assert self._selected is not None
                directions = self._selected.clone()
            self._sent[key] = _send(directions, like)
        return self._sent[key]

    def _select(self, x: Tensor, y: Tensor, wx: Any, wy: Any, clock: Clock) -> None:
        began = time.perf_counter()

        def costs(directions: Tensor) -> Tensor:
            directions = clock.ranks.from_first(torch.as_tensor(directions).detach().to(x.device, x.dtype))
            with torch.no_grad():
                each = slice_costs(x, y, directions, self.p, x_weights=wx, y_weights=wy)
            self._slices += each.numel() * clock.ranks.size
            return _mean_over_clouds(each, clock.ranks)

        own = selection(self.selector, costs, self.n_projections, x.shape[-1], self.seed, clock.step, clock.progress)
        self._selected = clock.ranks.from_first(own)
        self._sent = {key: value for key, value in self._sent.items() if key[0] == _EVALUATION}
        self._selecting_seconds += time.perf_counter() - began

    @torch.compiler.disable
    def _record(self, directions: Tensor, costs: Tensor, observer: Ranks | None) -> None:
        self.directions, self._last_costs = directions, costs
        if self.training:
            self._slices += costs.numel() * (self._clock.ranks.size if self._clock else 1)
        if observer is not None:
            seen, values = self._last_slices(observer)
            with torch.autocast("cpu", enabled=False):
                self.selector.observe(seen, values)

    def _last_slices(self, ranks: Ranks) -> tuple[Tensor, Tensor]:
        """The last call's directions and mean costs; the first cloud's, where each cloud had its own."""
        directions, costs = self.directions, self._last_costs
        assert directions is not None and costs is not None
        if directions.ndim == 2:
            return directions.to("cpu", copy=True), _mean_over_clouds(costs, ranks)
        first = directions.flatten(0, -3)[0].to("cpu", copy=True), costs.flatten(0, -2)[0].cpu()
        return ranks.from_first(first[0]), ranks.from_first(first[1])

    def get_extra_state(self) -> dict[str, Any]:
        return {
            "format_version": _STATE_VERSION,
            "name": self._name,
            "step": self._step,
            "ticks": self._ticks,
            "period": self._period,
            "slices": self._slices,
            "selected": self._selected,
            "selector": self.selector.state_dict(),
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        require_version("the loss's state", state.get("format_version"), _STATE_VERSION)
        self._step, self._ticks, self._slices = state["step"], state["ticks"], state["slices"]
        self._selected, self._sent = None, {}
        if state["name"] == self._name:  # another selector's directions are of no use: choose afresh
            self._period = state["period"]
            self._selected = None if state["selected"] is None else state["selected"].cpu().double()
            self.selector.load_state_dict(_on_cpu(state["selector"]))


def _on_cpu(value: Any) -> Any:
    """A checkpoint may be loaded straight onto a device, but selectors work on the CPU."""
    if isinstance(value, dict):
        return {key: _on_cpu(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_on_cpu(item) for item in value)
    return value.cpu() if isinstance(value, Tensor) else value


def _mean_over_clouds(costs: Tensor, ranks: Ranks) -> Tensor:
    """Over all ranks' clouds, each counted once."""
    rows = costs.reshape(-1, costs.shape[-1])
    if ranks.size == 1:
        return rows.mean(0).cpu()
    total = ranks.sum(torch.cat([rows.sum(0), rows.new_full((1,), len(rows))]))
    return (total[:-1] / total[-1]).cpu()


def evaluation_directions(count: int, dim: int, seed: int) -> Tensor:
    """A fixed, seeded, unbiased design (count, dim) in float64."""
    selector = build_selector(most_accurate(count, dim))
    design = selection(selector, torch.zeros_like, count, dim, seed)
    return directions_for(selector, design, Draws((seed, _EVALUATION), 1))[0]


def unbiased_sw2(x: Tensor, y: Tensor) -> Tensor:
    """The SW2 of every score: the same directions for every run, whatever its selector and seed."""
    return sliced_wasserstein(x, y, evaluation_directions(_SCORING_DIRECTIONS, x.shape[-1], 0).float())
