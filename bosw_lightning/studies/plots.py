"""Panels of curves, as PNG and PDF. A curve is the mean over seeds; where there is room, a band shows their range."""

import itertools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bosw_lightning.core.errors import printable
from bosw_lightning.core.plotting import new_figure, save_figure

from .tables import Row, grouped

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

Style = dict[str, Any]

_MOST_MARKS = 40
_MOST_BANDS = 12
_MOST_TICKS = 12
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


def _styles(names: list[str]) -> dict[str, Style]:
    """The last names get the strongest colours, so that baselines go pale first."""
    from matplotlib import colormaps

    shades = [colormaps["tab20"](number) for number in range(20)]
    colours = itertools.cycle(["black", *shades[::2], *shades[1::2]])
    colour_of = dict(zip(reversed(names), colours))
    return {name: {"color": colour_of[name], "marker": mark} for name, mark in zip(names, itertools.cycle(_MARKERS))}


def _draw_curve(axes: "Axes", panel: Panel, rows: list[Row], style: Style, has_band: bool) -> "Line2D":
    points = [seeds for _, seeds in sorted(grouped(rows, panel.at or panel.x).items())]
    x = [np.mean([row[panel.x] for row in seeds]) for seeds in points]
    values = [[row[panel.y] for row in seeds] for seeds in points]
    mark_size = 3.5 if len(x) <= _MOST_MARKS else 0
    (line,) = axes.plot(x, list(map(np.mean, values)), linewidth=1.2, markersize=mark_size, **style)
    if has_band:
        lowest = list(map(min, values))
        highest = list(map(max, values))
        axes.fill_between(x, lowest, highest, color=style["color"], alpha=0.12, linewidth=0)
    return line


def _label(axes: "Axes", panel: Panel) -> None:
    axes.set(xlabel=panel.labels[0], ylabel=panel.labels[1])
    for axis, key in (("x", panel.x), ("y", panel.y)):
        if axis in panel.log and any(row[key] > 0 for row in panel.rows):
            axes.set(**{f"{axis}scale": "log"})
    ticks = sorted({row[panel.x] for row in panel.rows})
    if "x" not in panel.log and len(ticks) <= _MOST_TICKS and all(isinstance(tick, int) for tick in ticks):
        axes.set_xticks(ticks)
    axes.set_title(panel.title, fontsize=10, parse_math=False)
    axes.grid(alpha=0.25, linewidth=0.5)


def panels_figure(panels: list[Panel], columns: int | None = None) -> "Figure":
    """A name has one colour in all panels, and one legend stands beside them."""
    names = list(dict.fromkeys(row[panel.by] for panel in panels for row in panel.rows))
    styles = _styles(names)
    columns = min(columns or len(panels), len(panels))
    lines = math.ceil(len(panels) / columns)
    legend_height = 0.19 * len(names) + 0.4
    figure = new_figure(3.9 * columns + 1.8, max(3.3 * lines, legend_height))

    curves = {}
    for number, panel in enumerate(panels, 1):
        axes = figure.add_subplot(lines, columns, number)
        for name, rows in grouped(panel.rows, panel.by).items():
            curves[name] = _draw_curve(axes, panel, rows, styles[name], has_band=len(names) <= _MOST_BANDS)
        _label(axes, panel)

    handles = [curves[name] for name in names]
    legend = figure.legend(handles, list(map(printable, names)), loc="outside right center", fontsize=8)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def draw_panels(path: Path, panels: list[Panel], columns: int | None = None) -> None:
    figure = panels_figure(panels, columns)
    for suffix in (".png", ".pdf"):
        save_figure(figure, path.with_suffix(suffix))
