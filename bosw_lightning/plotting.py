"""Pictures of clouds and images. Figures are made without pyplot, so no screen or global state is involved."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ._support.errors import BoswError, printable
from ._support.storage import atomic

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_POINTS = 4096
_TURN, _TILT = np.radians(35), np.radians(22)
_VIEW = np.array([[1, 0, 0], [0, np.cos(_TILT), -np.sin(_TILT)], [0, np.sin(_TILT), np.cos(_TILT)]]) @ np.array(
    [[np.cos(_TURN), 0, -np.sin(_TURN)], [0, 1, 0], [np.sin(_TURN), 0, np.cos(_TURN)]]
)
FIGURE_SUFFIXES = (".png", ".pdf", ".svg")


def new_figure(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure

    return Figure((width, height), layout="constrained")


def check_figure_suffix(path: Path) -> None:
    if path.suffix.lower() not in FIGURE_SUFFIXES:
        raise BoswError(f"{path}: a figure cannot be written in this format. Use one of {' '.join(FIGURE_SUFFIXES)}.")


def save_figure(figure: "Figure", path: Path) -> None:
    check_figure_suffix(path)
    with atomic(path) as partial, warnings.catch_warnings(action="ignore"):  # the font may lack a name's letters
        figure.savefig(partial, format=path.suffix.lower()[1:], dpi=130)


def thinned(cloud: np.ndarray) -> np.ndarray:
    """Few enough points to draw, with exactly three coordinates."""
    if len(cloud) > _MOST_POINTS:
        cloud = cloud[np.random.default_rng(0).choice(len(cloud), _MOST_POINTS, replace=False)]
    return np.pad(cloud[:, :3], ((0, 0), (0, max(0, 3 - cloud.shape[1]))))


def _short(text: str) -> str:
    lines = map(printable, text.split("\n"))
    return "\n".join(line if len(line) <= 26 else f"…{line[-25:]}" for line in lines)


def draw_clouds(path: Path, rows: Mapping[str, Sequence[np.ndarray]], titles: Sequence[str] = ()) -> None:
    """A grid of clouds with Y up, all at one scale: a labelled row for each entry, and a title over each column."""
    flat = next(iter(rows.values()))[0].shape[1] < 3
    seen = [[thinned(cloud) @ (np.eye(3) if flat else _VIEW.T) for cloud in row] for row in rows.values()]
    everything = np.concatenate([cloud for row in seen for cloud in row])
    low, high = everything.min(0), everything.max(0)
    middle, reach = (low + high) / 2, 0.52 * (high - low)[:2].max() or 1
    figure = new_figure(1.9 * len(seen[0]) + 0.3, 1.9 * len(rows) + 0.4)
    grid = figure.subplots(len(rows), len(seen[0]), squeeze=False)
    for number, (label, clouds, line) in enumerate(zip(rows, seen, grid)):
        line[0].set_ylabel(_short(label), parse_math=False)
        for cloud, axes in zip(clouds, line):
            x, y, depth = (cloud - middle)[cloud[:, 2].argsort()].T
            size = float(np.clip(3000 / len(cloud), 1, 12))
            axes.scatter(
                x, y, size, -depth, cmap="cividis" if number == 0 else "viridis", linewidths=0, rasterized=True
            )
            axes.set(xlim=(-reach, reach), ylim=(-reach, reach), xticks=[], yticks=[], aspect="equal", frame_on=False)
    for title, axes in zip(titles, grid[0]):
        axes.set_title(_short(title), fontsize=9, parse_math=False)
    save_figure(figure, path)


def draw_images(path: Path, images: dict[str, np.ndarray], columns: int) -> None:
    rows, first = -(-len(images) // columns), next(iter(images.values()))
    figure = new_figure(2.8 * columns, rows * (2.8 * min(first.shape[0] / first.shape[1], 1.5) + 0.3))
    grid = figure.subplots(rows, columns, squeeze=False).ravel()
    for axes in grid:
        axes.set_axis_off()
    for (title, image), axes in zip(images.items(), grid):
        step = max(1, max(image.shape) // 1000)
        axes.imshow(image[::step, ::step])
        axes.set_title(title, fontsize=10, parse_math=False)
    save_figure(figure, path)
