"""Panels of curves, as PNG and PDF. A curve is the mean over seeds; where there is room, a band shows their range."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bosw_lightning.core.errors import printable
from bosw_lightning.core.plotting import new_figure, save_figure

from .tables import Row, grouped

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_MARKS = 40
_MOST_BANDS = 12
_MARKERS = "osD^vP<>X*h"


@dataclass
class Panel:
    """A curve for each value of ``by``, with a point for each value of ``at``, which is ``x`` unless given."""

    title: str
    rows: list[Row]
    x: str
    y: str
    labels: tuple[str, str]
    log: str = "y"
    by: str = "selector"
    at: str | None = None


def panels_figure(panels: list[Panel], columns: int | None = None) -> "Figure":
    """A name has one colour in all panels, and one legend stands beside them."""
    from matplotlib import colormaps

    names = list(dict.fromkeys(row[panel.by] for panel in panels for row in panel.rows))
    palette: list = ["black", *(colormaps["tab20"](place) for place in (*range(0, 20, 2), *range(1, 20, 2)))]
    colours = {
        name: palette[place % len(palette)] for place, name in enumerate(reversed(names))
    }  # baselines go pale first
    columns = min(columns or len(panels), len(panels))
    lines = -(-len(panels) // columns)
    figure = new_figure(3.9 * columns + 1.8, max(3.3 * lines, 0.19 * len(names) + 0.4))
    handles = {}
    for number, panel in enumerate(panels, 1):
        axes = figure.add_subplot(lines, columns, number)
        for name, members in grouped(panel.rows, panel.by).items():
            points = [seeds for _, seeds in sorted(grouped(members, panel.at or panel.x).items())]
            x = [np.mean([row[panel.x] for row in seeds]) for seeds in points]
            low, mean, high = ([of([row[panel.y] for row in seeds]) for seeds in points] for of in (min, np.mean, max))
            place = names.index(name)
            style = {
                "color": colours[name],
                "marker": _MARKERS[place % len(_MARKERS)],
                "markersize": 3.5 * (len(x) <= _MOST_MARKS),
            }
            (handles[name],) = axes.plot(x, mean, linewidth=1.2, **style)  # type: ignore[arg-type]
            if len(names) <= _MOST_BANDS:
                axes.fill_between(x, low, high, color=colours[name], alpha=0.12, linewidth=0)
        axes.set(xlabel=panel.labels[0], ylabel=panel.labels[1])
        axes.set(
            **{f"{axis}scale": "log" for axis in panel.log if any(r[getattr(panel, axis)] > 0 for r in panel.rows)}
        )
        ticks = sorted({row[panel.x] for row in panel.rows})
        if "x" not in panel.log and len(ticks) <= 12 and all(isinstance(tick, int) for tick in ticks):
            axes.set_xticks(ticks)
        axes.set_title(panel.title, fontsize=10, parse_math=False)
        axes.grid(alpha=0.25, linewidth=0.5)
    legend = figure.legend(
        [handles[name] for name in names], list(map(printable, names)), loc="outside right center", fontsize=8
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def draw_panels(path: Path, panels: list[Panel], columns: int | None = None) -> None:
    figure = panels_figure(panels, columns)
    for suffix in (".png", ".pdf"):
        save_figure(figure, path.with_suffix(suffix))
