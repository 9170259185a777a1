"""The appendix: BO's options, one at a time, on the gradient flow; and the bias of the annealed mixture."""

import functools
from pathlib import Path
from typing import Any

from bosw_lightning.core.tables import Grid
from bosw_lightning.nn.directions import options_of

from .flow import W2_LABEL, Flow, costs_of, flow_table, scaled
from .plots import Panel, draw_panels
from .study import Cell, Request, directions_once, reference, split_selector
from .tables import Row, grouped, pivot, table_of_seeds

_TRIED: dict[str, tuple[tuple, tuple]] = {  # full, and quick
    "acquisition": (("ucb", "ei", "log_ei", "thompson"), ("ucb", "thompson")),
    "beta": ((0.1, 0.3, 0.7, 1.5, 3.0), (0.7, 3.0)),
    "cosine_cutoff": ((0.9, 0.95, 0.98, 0.995), (0.9, 0.98)),
    "pool_size": ((64, 512, 1024, 4096, 16384), (512, 4096)),
}
_MIXTURES = ("sw", "bosw", "bosw:annealed=true,gamma=0.25", "bosw:annealed=true", "bosw:annealed=true,gamma=0.75")
_BIAS = "bias"


def _tunable(selector: str) -> bool:
    return not set(".:") & set(selector) and "beta" in options_of(selector)


class Ablations(Flow):
    """By default RBOSW, which leans on BO the most, gets every ablation, and the other three get the pool's."""

    default_selectors = (("rbosw", "bosw", "abosw", "arbosw"), ("rbosw",))
    default_projections = ((100,), (20,))

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self.costs = costs_of(self.data)
        self.dim = self.data[0].shape[1]
        self.truth = functools.cache(lambda: reference(self.costs, self.dim, 2000)["reference"])

    def _variants(self, name: str) -> list[str]:
        if not _tunable(name):  # it stands beside the others as it is
            return [name]
        options = list(_TRIED) if self.request.selectors or name == "rbosw" else ["pool_size"]
        changes = [(key, value) for key in options for value in _TRIED[key][self.quick]]
        return [name, *(f"{name}:{key}={value}" for key, value in changes if value != options_of(name)[key])]

    def cells(self) -> list[Cell]:
        variants = [variant for name in self.selectors for variant in self._variants(name)]
        flows = [Cell(name, seed, count) for seed in self.seeds for count in self.projections for name in variants]
        counts = (10, 100) if self.quick else (10, 30, 100, 300, 1000)
        return flows + [Cell(name, seed, count, _BIAS) for seed in self.seeds for name in _MIXTURES for count in counts]

    def compute(self, cell: Cell, stem: Path) -> list[Row]:
        if cell.case != _BIAS:
            return super().compute(cell, stem)
        estimate = float(self.costs(directions_once(cell, self.costs, self.dim)).mean())
        return [{"relative_bias": estimate / (self.truth() or 1) - 1}]

    @staticmethod
    def report(rows: list[Row], folder: Path) -> list[Grid]:
        tables = []
        for count, flows in grouped([row for row in rows if row["case"] != _BIAS], "n_projections").items():
            for option in _TRIED:
                if part := _of_option(flows, option):
                    _draw(folder / "figures" / f"{option}_L{count}", option, scaled(part))
            tables.append(flow_table(f"{W2_LABEL} with one option changed at a time, L = {count}", _in_order(flows)))
        if biases := [row for row in rows if row["case"] == _BIAS]:
            labels = ("L", "estimate of SW2² / truth - 1")
            draw_panels(
                folder / "figures" / "annealed", [Panel("", biases, "n_projections", "relative_bias", labels, "x")]
            )
            lines = pivot(biases, "selector", "n_projections", "relative_bias", "L = {}", better="")
            tables.append(table_of_seeds("Relative bias of SW2² under the annealed mixture", "selector", lines))
        return tables


def _in_order(rows: list[Row]) -> list[Row]:
    def rank(row: Row) -> tuple:
        name, options = split_selector(row["selector"])
        return name, [
            (key, (0, value) if isinstance(value, int | float) else (1, str(value))) for key, value in options.items()
        ]

    return sorted(rows, key=rank)


def _of_option(rows: list[Row], option: str) -> list[Row]:
    """The rows that differ from a selector's defaults in this option alone, each with its ``base`` and ``value``."""
    parsed: list[tuple[Row, str, dict[str, Any]]] = [(row, *split_selector(row["selector"])) for row in rows]
    varied = {name for _, name, changes in parsed if list(changes) == [option] and _tunable(name)}
    chosen = [
        row | {"base": name, "value": (options_of(name) | changes)[option]}
        for row, name, changes in parsed
        if name in varied and set(changes) <= {option}
    ]
    return [row | {"label": f"{option} = {row['value']}"} for row in sorted(chosen, key=lambda row: row["value"])]


def _draw(path: Path, option: str, rows: list[Row]) -> None:
    panels = [
        Panel(name, part, x, "w2", (x, W2_LABEL), by="label", at="step")
        for name, part in grouped(rows, "base").items()
        for x in ("step", "seconds")
    ]
    draw_panels(path, panels, 2 if len(panels) < 8 else 4)
    if option == "pool_size":
        final = [row for row in rows if row["step"] == max(other["step"] for other in rows)]
        panel = Panel("at the last step", final, "value", "w2", ("pool size", W2_LABEL), "xy", "base")
        draw_panels(path.with_name(f"{path.name}_final"), [panel])
