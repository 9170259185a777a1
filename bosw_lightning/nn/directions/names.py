"""The selectors by name, and a user's own by import path."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from bosw_lightning.core.errors import BoswError, log, require_count, unknown
from bosw_lightning.core.imports import import_class
from bosw_lightning.core.sphere import designs, randomise

from .bayesian import Grown, Refined
from .focus import Focus
from .selector import Designed, Redrawn, Selector

_FIXED = {
    "gqsw": designs.gaussian_sobol,
    "eqsw": designs.equal_area_sobol,
    "sqsw": designs.spiral,
    "dqsw": designs.max_distance,
    "cqsw": designs.coulomb,
}


def _rotated(name: str, design: Any) -> Callable[..., Selector]:
    return functools.partial(Designed, name, design, True)


_PAPER: dict[str, Callable[..., Selector]] = {
    "sw": functools.partial(Redrawn, "sw", randomise.monte_carlo),
    **{name: functools.partial(Designed, name, design, False) for name, design in _FIXED.items()},
    "rgqsw": functools.partial(Redrawn, "rgqsw", randomise.scrambled_gaussian),
    "rrgqsw": _rotated("rrgqsw", designs.gaussian_sobol),
    "reqsw": functools.partial(Redrawn, "reqsw", randomise.scrambled_equal_area),
    "rreqsw": _rotated("rreqsw", designs.equal_area_sobol),
    **{f"r{name}": _rotated(f"r{name}", _FIXED[name]) for name in ("sqsw", "dqsw", "cqsw")},
    "bosw": Grown,
    "rbosw": functools.partial(Grown, refresh_every=25),
    "abosw": Refined,
    "arbosw": functools.partial(Refined, refresh_every=25, rotate=True),
}
_BUILT_IN: dict[str, Callable[..., Selector]] = {
    **_PAPER,
    "axial": _rotated("axial", designs.axial),
    "orthonormal": functools.partial(Redrawn, "orthonormal", randomise.orthonormal),
    "focus": Focus,
}
PAPER_NAMES = tuple(_PAPER)
NAMES = tuple(_BUILT_IN)


class Unnamed(str):
    """A default selector's name. A loss that has it goes on with the selector of any state that it loads."""


DEFAULT_SELECTOR = Unnamed("axial")


@dataclass
class SelectorOptions:
    """Which directions to slice along. An option left at null takes the default given in brackets.

    Args:
        name: A selector's name, or the import path of your own class (my_file.Mine).
        n_projections: L, the number of directions.
        acquisition: BO selectors: ucb, ei, log_ei or thompson [ucb].
        beta: BO selectors: the weight of the deviation in UCB [0.7].
        pool_size: BO selectors: candidates scored in each round [4096].
        batch_size: BO selectors: picks in each round [5].
        cosine_cutoff: BO selectors: a pick is refused above this cosine to a held direction [0.98].
        noise: BO selectors: the noise variance of the standardised costs [0.001].
        max_observations: BO selectors: the most observations in one fit [512].
        annealed: BO selectors: mix in uniform picks, more and more of them [false].
        gamma: With annealed: pick t is the acquisition's with probability t^-gamma [0.5].
        rotate: BO selectors: rotate the set at random at each step [true for arbosw only].
        n_init: bosw and rbosw: random directions to start from [min(15, L // 3), at least 2].
        rounds: abosw and arbosw: rounds of refinement [2].
        seed_design: abosw and arbosw: coulomb, spiral or axial [coulomb in 3-D, else axial].
        refresh_every: rbosw and arbosw: the period [1 for the autoencoder, 25 for flows, 50 for colour].
        refresh_unit: rbosw and arbosw: step or epoch [epoch for the autoencoder, else step].
        options: Keyword arguments for your own class.
    """

    name: str = "axial"
    n_projections: int = 100
    acquisition: str | None = None
    beta: float | None = None
    pool_size: int | None = None
    batch_size: int | None = None
    cosine_cutoff: float | None = None
    noise: float | None = None
    max_observations: int | None = None
    annealed: bool | None = None
    gamma: float | None = None
    rotate: bool | None = None
    n_init: int | None = None
    rounds: int | None = None
    seed_design: str | None = None
    refresh_every: int | None = None
    refresh_unit: str | None = None
    options: dict[str, Any] = field(default_factory=dict)

    def keywords(self) -> dict[str, Any]:
        """The chosen selector's keywords. Unused options get one notice."""
        chosen = {name: getattr(self, name) for name in _OPTIONS if getattr(self, name) is not None}
        if "." in self.name:
            _notice_unused(self.name, list(chosen))
            return dict(self.options)
        used = options_of(self.name)
        _notice_unused(
            self.name, [name for name in chosen if name not in used] + [f"options.{k}" for k in self.options]
        )
        return {name: value for name, value in chosen.items() if name in used}

    def arguments(self) -> dict[str, Any]:
        """As the LightningModules take them."""
        return {"selector": self.name, "n_projections": self.n_projections, "selector_options": self.keywords()}


_OPTIONS = [f.name for f in dataclasses.fields(SelectorOptions) if f.name not in ("name", "n_projections", "options")]


def _notice_unused(name: str, unused: list[str]) -> None:
    if unused:
        log.warning(f"The selector '{name}' does not use: {', '.join(unused)}. Ignored.")


def options_of(name: str) -> dict[str, Any]:
    """The options that a built-in selector uses, with their defaults."""
    key = name.strip().lower()
    if key not in _BUILT_IN:
        raise unknown("selector", name, NAMES)
    plain = _BUILT_IN[key]()
    if not isinstance(plain, Grown | Refined):
        return {}
    return {k: v for k, v in vars(plain).items() if plain.refresh_every is not None or not k.startswith("refresh")}


def _import_class(path: str) -> type[Selector]:
    kind = import_class("selector", path)
    if not (isinstance(kind, type) and issubclass(kind, Selector)) or inspect.isabstract(kind):
        raise BoswError(f"'{path}' is not a selector. Subclass bosw_lightning.Selector, and define select().")
    return kind


def build_selector(selector: str | Selector, /, **options: Any) -> Selector:
    """A selector from its name, its import path, or itself."""
    if isinstance(selector, Selector):
        if options:
            raise BoswError(
                f"a selector object takes no further options: give {', '.join(options)} to its constructor."
            )
        built = selector
    elif not isinstance(selector, str):
        raise BoswError(f"the selector must be a name, an import path or a Selector object, not {selector!r}.")
    elif "." in selector:
        kind = _import_class(selector)
        try:
            inspect.signature(kind).bind(**options)
        except TypeError as error:
            raise BoswError(f"the options do not fit the selector '{selector}': {error}.") from error
        built = kind(**options)
    else:
        used = options_of(selector)
        for name in options:
            if name not in _OPTIONS:
                raise unknown("selector option", name, _OPTIONS)
        _notice_unused(selector, [name for name in options if name not in used])
        built = _BUILT_IN[selector.strip().lower()](**{k: v for k, v in options.items() if k in used})
    if built.refresh_every is not None:
        require_count("refresh_every", built.refresh_every)
    if built.refresh_unit not in ("step", "epoch"):
        raise unknown("refresh_unit", str(built.refresh_unit), ("step", "epoch"))
    return built


def most_accurate(count: int, dim: int) -> str:
    """The unbiased selector with the lowest error, unless its design would take minutes to make."""
    return "axial" if randomise.is_axial_best(count, dim) else "orthonormal"
