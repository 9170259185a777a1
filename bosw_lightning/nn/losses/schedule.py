"""Decides when a selector is asked for new directions, and holds those that it gave."""

import math
import time
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bosw_lightning.core.arguments import batch_shape
from bosw_lightning.core.errors import log, require_count, require_version
from bosw_lightning.core.sphere.randomise import Draws
from bosw_lightning.nn.directions import Selector, directions_for, is_unbiased, selection
from bosw_lightning.nn.directions.ahead import DirectionsAhead, send
from bosw_lightning.nn.directions.fixed import fixed_directions
from bosw_lightning.nn.ops import Pair, pair_costs

STATE_VERSION = 1
_TRAINING = 1  # the stream of random numbers; evaluation has another


class Ranks:
    """The processes that train together. This one stands for a single process."""

    rank = 0
    size = 1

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


class DirectionCosts(NamedTuple):
    directions: Tensor
    costs: Tensor


class RefreshSchedule:
    """``clock`` is set by a ``SelectorCallback`` during a step. ``slices`` and ``seconds`` count the work so far."""

    def __init__(self, selector: Selector, name: str, seed: int) -> None:
        self.selector = selector
        self.name = name
        self.seed = seed
        self.clock: Clock | None = None
        self.last: DirectionCosts | None = None
        self.slices = 0
        self.seconds = 0.0
        self._step: int | None = None  # the last one that was seen
        self._ticks = -1  # the count that refreshes follow
        self._period = -1  # of the last refresh
        self._observes = False
        self._selected: Tensor | None = None
        self._sent: dict[tuple, Tensor] = {}  # what was selected, as each device holds it
        self._ahead = DirectionsAhead()

    def directions(self, pair: Pair, count: int, p: float, step: int | None, training: bool) -> Tensor:
        """``(count, d)``, or ``(..., count, d)`` where each cloud has its own."""
        x = pair.x
        selector = self.selector
        self._observes = False
        if not training:
            return fixed_directions(count, x, self.seed)
        clock, is_new = self._advance(step)
        every = selector.refresh_every
        by_epoch = selector.refresh_unit == "epoch"
        period = 0 if every is None else (clock.epoch if by_epoch else self._ticks) // every
        if self._selected is None or self._selected.shape != (count, x.shape[-1]) or period != self._period:
            if by_epoch and self.clock is None:
                log.warning("Only a SelectorCallback knows the epoch: without one, the directions are never refreshed.")
            self._selected = self._select(pair, count, p, clock)
            self._sent = {}
            self._period = period
        self._observes = is_new and type(selector).observe is not Selector.observe
        if not is_unbiased(selector):
            key = (x.dtype, x.device, torch.is_inference_mode_enabled())
            if key not in self._sent:
                self._sent[key] = send(self._selected.clone(), x)
            return self._sent[key]
        batch = batch_shape(Pair(x, pair.y))

        def draws(step: int) -> Draws:
            return Draws((self.seed, _TRAINING, step, clock.part), math.prod(batch), clock.ranks.rank, clock.ranks.size)

        began = time.perf_counter()
        if x.is_cpu:
            per_cloud = directions_for(selector, self._selected, draws(clock.step)).to(x.dtype)
        else:
            per_cloud = self._ahead.at(selector, self._selected, draws, clock.step, x)
        self.seconds += time.perf_counter() - began
        return per_cloud.reshape(*batch, *self._selected.shape)

    def _advance(self, step: int | None) -> tuple[Clock, bool]:
        if self.clock is not None:
            clock = self.clock
            self._ticks = self.clock.step
        else:
            if step is not None:
                step = int(step) if isinstance(step, Tensor) else step
                require_count("step", step, 0)
            clock = Clock(int(step) if step is not None else 0 if self._step is None else self._step + 1)
            self._ticks = clock.step if self._step is None else self._ticks + (clock.step != self._step)
        is_new = clock.step != self._step
        self._step = clock.step
        return clock, is_new

    def _select(self, pair: Pair, count: int, p: float, clock: Clock) -> Tensor:
        began = time.perf_counter()

        def costs(directions: Tensor) -> Tensor:
            directions = clock.ranks.from_first(torch.as_tensor(directions).detach().to(pair.x))
            with torch.no_grad():
                each = pair_costs(pair, directions, p)
            self.slices += each.numel() * clock.ranks.size
            return _mean_over_clouds(each, clock.ranks)

        selected = selection(self.selector, costs, count, pair.x.shape[-1], self.seed, clock.step, clock.progress)
        self.seconds += time.perf_counter() - began
        return clock.ranks.from_first(selected)

    def record(self, used: DirectionCosts, training: bool) -> None:
        self.last = used
        ranks = self.clock.ranks if self.clock else Ranks()
        self.slices += used.costs.numel() * ranks.size * training
        if self._observes:
            with torch.autocast("cpu", enabled=False):
                self.selector.observe(*self.last_on_cpu(ranks))

    def last_on_cpu(self, ranks: Ranks) -> DirectionCosts:
        """The last call's directions and mean costs; the first cloud's, where each cloud had its own."""
        assert self.last is not None
        directions, costs = self.last
        if directions.ndim == 2:
            return DirectionCosts(directions.to("cpu", copy=True), _mean_over_clouds(costs, ranks))
        first = directions.flatten(0, -3)[0].to("cpu", copy=True), costs.flatten(0, -2)[0].cpu()
        return DirectionCosts(*map(ranks.from_first, first))

    def state_dict(self) -> dict[str, Any]:
        return {
            "format_version": STATE_VERSION,
            "name": self.name,
            "step": self._step,
            "ticks": self._ticks,
            "period": self._period,
            "slices": self.slices,
            "selected": self._selected,
            "selector": self.selector.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        require_version("the loss's state", state.get("format_version"), STATE_VERSION)
        self._step = state["step"]
        self._ticks = state["ticks"]
        self.slices = state["slices"]
        self._selected = None
        self._sent = {}
        if state["name"] == self.name:  # another selector's directions are of no use: choose afresh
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
