"""Pictures of clouds and images. Figures are made without pyplot, so no screen or global state is involved."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .errors import BoswError, printable, without_warnings
from .rendering import Camera, render
from .storage import atomic

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HEAT = "YlOrRd"
_BEYOND = 0.2, 0.3, 0.9
FIGURE_SUFFIXES = (".png", ".pdf", ".svg")


def new_figure(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure

    return Figure((width, height), layout="constrained")


def check_figure_suffix(path: Path) -> None:
    if path.suffix.lower() not in FIGURE_SUFFIXES:
        raise BoswError(f"{path}: a figure cannot be written in this format. Use one of {' '.join(FIGURE_SUFFIXES)}.")


def _find_fonts(figure: "Figure") -> None:
    """Where the usual font lacks a letter, as of a Chinese name, fonts of the system that have it follow."""
    from matplotlib import font_manager, text

    def letters_of(path: str) -> set[int]:
        with contextlib.suppress(OSError, RuntimeError):
            return set(font_manager.get_font(path).get_charmap())
        return set()

    texts = figure.findobj(text.Text)
    lacking = {ord(letter) for each in texts for letter in each.get_text() if letter.isprintable()}
    lacking -= letters_of(font_manager.findfont(font_manager.FontProperties()))
    families = []
    for path in sorted(font_manager.findSystemFonts()) if lacking else ():
        if lacking & (letters := letters_of(path)):
            with contextlib.suppress(OSError, RuntimeError):  # such as a font of bitmaps
                font_manager.fontManager.addfont(path)  # its cache may be older than the font
                families.append(font_manager.get_font(path).family_name)
                lacking -= letters
        if not lacking:
            break
    for each in texts if families else ():
        each.set_fontfamily([*each.get_fontfamily(), *families])


def save_figure(figure: "Figure", path: Path) -> None:
    check_figure_suffix(path)
    _find_fonts(figure)
    with atomic(path) as partial, without_warnings():  # every font may lack a name's letters
        figure.savefig(partial, format=path.suffix.lower()[1:], dpi=130)


def _short(text: str) -> str:
    lines = map(printable, text.split("\n"))
    return "\n".join(line if len(line) <= 26 else f"…{line[-25:]}" for line in lines)


class Drawn(NamedTuple):
    """A cloud with its points' own ``colors``, from 0 to 1, or their ``errors``, which share a scale of colour."""

    points: np.ndarray
    colors: np.ndarray | None = None
    errors: np.ndarray | None = None


def heat(errors: np.ndarray, largest: float) -> np.ndarray:
    """Errors past the largest are marked in a colour of their own."""
    from matplotlib import colormaps

    shades = colormaps[_HEAT](0.05 + 0.95 * (errors / (largest or 1)).clip(0, 1))[:, :3]
    return np.where(errors[:, None] > largest, _BEYOND, shades)


def largest_shown(errors: np.ndarray) -> float:
    """The top of a scale of colour, which shows the errors that most points have. Floaters do not set it."""
    return float(min(errors.max(), 3 * np.quantile(errors, 0.9)))


def _draw_scale(figure: "Figure", axes: Any, largest: float) -> None:
    from matplotlib import cm, colors

    shades = colors.ListedColormap(heat(np.arange(256), 255)).with_extremes(over=_BEYOND)
    scale = cm.ScalarMappable(colors.Normalize(0, largest or 1), shades)
    figure.colorbar(scale, ax=axes, shrink=0.7, extend="max", label="distance to the other shape")


def clouds_figure(rows: Mapping[str, Sequence[np.ndarray | Drawn]], titles: Sequence[str] = ()) -> "Figure":
    """A labelled row for each entry, and a title over each column. A column has one camera, and so has a single row.

    Errors share one scale of colour. In a single row each has its own, so that a sparse side cannot drown a small dent.
    """
    cells = [[cloud if isinstance(cloud, Drawn) else Drawn(cloud) for cloud in row] for row in rows.values()]
    is_one_row = len(cells) == 1
    cameras = [Camera.around([cell.points for cell in group]) for group in (cells if is_one_row else zip(*cells))]
    errors = [cell.errors for row in cells for cell in row if cell.errors is not None]
    largest = float(np.median([largest_shown(each) for each in errors])) if errors else 0.0
    inches = 2.0 if len(cells[0]) > 3 else 3.6
    scales = len(errors) if is_one_row else bool(errors)
    figure = new_figure(inches * len(cells[0]) + 0.3 + scales, inches * len(cells) + 0.4)
    grid = figure.subplots(len(cells), len(cells[0]), squeeze=False)
    for label, row, line in zip(rows, cells, grid):
        line[0].set_ylabel(_short(label), parse_math=False)
        for column, (cell, axes) in enumerate(zip(row, line)):
            if cell.errors is not None and is_one_row:
                largest = largest_shown(cell.errors)
                _draw_scale(figure, axes, largest)
            shades = cell.colors if cell.errors is None else heat(cell.errors, largest)
            axes.imshow(render(cell.points, shades, cameras[column % len(cameras)], round(130 * inches)))
            axes.set(xticks=[], yticks=[], frame_on=False)
    for title, axes in zip(titles, grid[0]):
        axes.set_title(_short(title), fontsize=9, parse_math=False)
    if errors and not is_one_row:
        _draw_scale(figure, grid, largest)
    return figure


def draw_clouds(path: Path, rows: Mapping[str, Sequence[np.ndarray | Drawn]], titles: Sequence[str] = ()) -> None:
    save_figure(clouds_figure(rows, titles), path)


def draw_confusion(path: Path, counts: np.ndarray, classes: Sequence[str]) -> None:
    """Each row is a true class, in shares of that class."""
    side = min(3 + 0.2 * len(classes), 30)
    names = [_short(name) for name in classes]
    figure = new_figure(side + 1, side)
    axes = figure.subplots()
    shown = axes.imshow(counts / counts.sum(1, keepdims=True).clip(1), cmap="Blues", vmin=0, vmax=1)
    axes.set_xticks(range(len(names)), names, rotation=90, fontsize=8, parse_math=False)
    axes.set_yticks(range(len(names)), names, fontsize=8, parse_math=False)
    axes.set(xlabel="predicted", ylabel="true class", title=f"accuracy {counts.trace() / max(counts.sum(), 1):.1%}")
    figure.colorbar(shown, shrink=0.6, label="share of the true class")
    save_figure(figure, path)


def draw_images(path: Path, images: dict[str, np.ndarray], columns: int) -> None:
    rows = math.ceil(len(images) / columns)
    first = next(iter(images.values()))
    figure = new_figure(2.8 * columns, rows * (2.8 * min(first.shape[0] / first.shape[1], 1.5) + 0.3))
    grid = figure.subplots(rows, columns, squeeze=False).ravel()
    for axes in grid:
        axes.set_axis_off()
    for (title, image), axes in zip(images.items(), grid):
        step = max(1, max(image.shape) // 1000)
        axes.imshow(image[::step, ::step])
        axes.set_title(title, fontsize=10, parse_math=False)
    save_figure(figure, path)
