"""What a study is: a list of cells that can be computed one at a time, and a report on the rows that they give."""

import dataclasses
import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import yaml
from torch import Tensor

from bosw_lightning.core.errors import BoswError, option, require_count, unknown
from bosw_lightning.core.sphere.randomise import Draws
from bosw_lightning.core.storage import cache_key
from bosw_lightning.core.tables import Grid
from bosw_lightning.nn.directions import (
    NAMES,
    Costs,
    Selector,
    SelectorOptions,
    build_selector,
    directions_for,
    is_unbiased,
    selection,
)

from .tables import Row

LITERAL_ARBOSW = "arbosw:rotate=false"


@dataclass(frozen=True)
class Request:
    """The options of ``bosw study``. None leaves the choice to the study."""

    output: Path
    quick: bool = False
    selectors: list[str] | None = None
    seeds: list[int] | None = None
    n_projections: list[int] | None = None
    wandb: str = "disabled"
    source: Path | None = None
    target: Path | None = None
    steps: int | None = None
    data: Path | None = None
    eval_data: Path | None = None
    epochs: list[int] | None = None
    batch_size: int | None = None
    n_points: int | None = None
    config: list[str] | None = None
    losses: list[str] | None = None


@dataclass(frozen=True)
class Cell:
    """One piece of work. ``selector`` may carry options: ``rbosw:beta=2,pool_size=512``."""

    selector: str
    seed: int
    n_projections: int
    case: str = ""

    @property
    def name(self) -> str:
        readable = re.sub(r"[^A-Za-z0-9]+", "_", f"{self.case} {self.selector}").strip("_")[:60]
        return f"{readable}-L{self.n_projections}-seed{self.seed}-{cache_key(self.case, self.selector)[:6]}"

    def options(self) -> SelectorOptions:
        name, options = split_selector(self.selector)
        if "." in name:
            return SelectorOptions(name, self.n_projections, options=options)
        return SelectorOptions(name, self.n_projections, **options)

    def build(self) -> Selector:
        name, options = split_selector(self.selector)
        return build_selector(name, **options)


def split_selector(text: str) -> tuple[str, dict[str, Any]]:
    name, _, rest = text.partition(":")
    options = {}
    for part in filter(None, rest.split(",")):
        key, equals, value = part.partition("=")
        if not equals or not re.fullmatch(r"[-+\w.]+", value):
            raise BoswError(f"{option('selectors')}: cannot read '{text}'. Write it as name:option=value,option=value.")
        options[key] = float(value) if re.fullmatch(r"[-+]?[\d.]+[eE][-+]?\d+", value) else yaml.safe_load(value)
    return name, options


def _plain_name(text: str) -> str:
    name, colon, rest = text.strip().partition(":")
    return f"{name if '.' in name else name.lower()}{colon}{rest}"


def selector_order(text: str) -> tuple[int, str]:
    """The paper's order, then ours, then the user's."""
    name = text.partition(":")[0]
    return NAMES.index(name) if name in NAMES else len(NAMES), text


class Study(ABC):
    """Each pair of defaults is (full, quick). ``takes`` names the options that only some studies have."""

    takes: ClassVar[tuple[str, ...]]
    default_selectors: ClassVar[tuple[tuple[str, ...], tuple[str, ...]]]
    default_seeds: ClassVar[tuple[int, int]] = (3, 1)
    default_projections: ClassVar[tuple[tuple[int, ...], tuple[int, ...]]] = ((100,), (20,))

    def __init__(self, request: Request) -> None:
        shared = ("output", "quick", "selectors", "seeds", "n_projections", "wandb")
        for field in dataclasses.fields(request):
            if field.name not in shared + self.takes and getattr(request, field.name) is not None:
                taken = ", ".join(map(option, self.takes))
                raise BoswError(f"this study does not use {option(field.name)}. Its own options are {taken}.")
        self.request = request
        self.quick = request.quick
        named = []
        for text in request.selectors or self.default_selectors[self.quick]:
            named += [text] if ":" in text else text.split(",")  # after a colon, commas part a selector's options
        self.selectors = list(dict.fromkeys(_plain_name(name) for name in named if name.strip()))
        self.seeds = list(dict.fromkeys(request.seeds or range(self.default_seeds[self.quick])))
        self.projections = sorted(set(request.n_projections or self.default_projections[self.quick]))
        if not self.selectors:
            raise unknown("selector", "", NAMES)
        for selector in self.selectors:  # a typing mistake is found before any work
            Cell(selector, 0, 1).build()
        for seed in self.seeds:
            require_count(option("seeds"), seed, 0, 2**32 - 1)
        for count in self.projections:
            require_count(option("n_projections"), count, most=1_000_000)

    def cells(self) -> list[Cell]:
        return [Cell(name, seed, count) for seed in self.seeds for count in self.projections for name in self.selectors]

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """What changes the rows and is not in a cell's name. One folder holds cells of one such setting."""

    @abstractmethod
    def compute(self, cell: Cell, stem: Path) -> list[Row]:
        """A cell's rows. Files that the report will need are written beside ``stem``."""

    def tidy(self, cell: Cell) -> None:  # noqa: B027
        """Remove what a cell needed only until its rows were saved."""

    @staticmethod
    @abstractmethod
    def report(rows: list[Row], folder: Path) -> list[Grid]:
        """Draw the figures in ``folder`` and return the tables, from stored cells alone. It may add columns to rows."""


def directions_once(cell: Cell, costs: Costs, dim: int) -> Tensor:
    """The directions of a first training step."""
    selector = cell.build()
    count = cell.n_projections
    selected = selection(selector, costs, count, dim, cell.seed)
    if is_unbiased(selector):
        return directions_for(selector, selected, Draws((cell.seed, count), 1))[0]
    return selected


def reference(costs: Costs, dim: int, count: int, draws: int = 4) -> dict[str, float]:
    """The mean cost over the whole sphere, its standard error, and that of the paper's 100,000 random directions."""
    name = "rsqsw" if dim == 3 else "axial" if dim == 2 else "orthonormal"
    values = [costs(directions_once(Cell(name, 2**31 + draw, count), costs, dim)) for draw in range(draws)]
    means = values[0].new_tensor([part.mean() for part in values])
    return {
        "reference": float(means.mean()),
        "reference_error": float(means.std()) / draws**0.5,
        "monte_carlo_reference_error": float(values[0].std()) / 100_000**0.5,
    }
