"""Finds colours and normals among a point's further values."""

import re
from collections.abc import Sequence

import numpy as np

from bosw_lightning.core.errors import BoswError, option

from .options import NoFeature

_COLUMN_NAMES = {
    "normals": [f"n{axis}|normals?[ _.:]?{axis}|{axis}[ _]normal" for axis in "xyz"],
    "colors": [f"(diffuse_|colou?r[ _.]?)?({name}|{name[0]}f?)" for name in ("red", "green", "blue")],
}
ARRAY_NAMES = {"normals": ("normal", "normals", "nor"), "colors": ("color", "colors", "colour", "colours", "rgb")}

_ROUNDING = 1e-3
_OVERSHOOT = 1.5


def named_columns(names: Sequence[str]) -> dict[str, list[int]]:
    """The places of each feature whose three columns are among these names."""
    columns = {}
    for feature, patterns in _COLUMN_NAMES.items():
        matches = [
            [column for column, name in enumerate(names) if re.fullmatch(pattern, name.lower())] for pattern in patterns
        ]
        if all(matches):
            columns[feature] = [fitting[0] for fitting in matches]
    return columns


def fitting_columns(values: np.ndarray) -> dict[str, list[int]]:
    """The same for rows without names that start with x, y and z: normals have length 1, and colours a usual range."""
    rows = values[:: 1 + len(values) // 4096].astype(np.float64)
    rows = rows[np.isfinite(rows).all(1) & rows.any(1)]
    triples = {start: rows[:, start : start + 3] for start in range(3, rows.shape[1] - 2) if len(rows)}
    normal_starts = [start for start, triple in triples.items() if _could_be_normals(triple)]
    color_starts = [start for start, triple in triples.items() if _could_be_colors(triple)]

    starts = {}
    if normal_starts:
        starts["normals"] = max(normal_starts, key=lambda start: (triples[start] < 0).any())
        color_starts = [start for start in color_starts if abs(start - starts["normals"]) >= 3] or color_starts
    if color_starts:  # an intensity, an alpha or a label may lie beside them; colours vary alike
        starts["colors"] = max(reversed(color_starts), key=lambda start: _evenness(triples[start]))
    return {name: [start, start + 1, start + 2] for name, start in starts.items()}


def _could_be_normals(triples: np.ndarray) -> bool:
    return bool(np.median(np.abs(np.linalg.norm(triples, axis=1) - 1)) < 0.02)


def _could_be_colors(triples: np.ndarray) -> bool:
    brightest = 255 if (triples == triples.round()).all() else 1
    return bool(triples.min() >= -_ROUNDING and triples.max() <= brightest + _ROUNDING)


def _evenness(triples: np.ndarray) -> float:
    deviations = triples.std(0)
    return deviations.min() / (deviations.max() or 1)


def white_of(colors: np.ndarray) -> int:
    """The value that stands for full brightness. Colours that were computed may overshoot it, as 1.0000001 does."""
    values = colors[np.isfinite(colors)]
    if colors.dtype.kind in "iu":
        return 65535 if values.max(initial=0) > 255 else 255
    is_computed = (values != values.round()).any()
    brightest = np.quantile(values, 0.99) / _OVERSHOOT if is_computed else values.max(initial=0)
    return 65535 if brightest > 255 else 255 if brightest > 1 else 1


def to_srgb(linear: np.ndarray) -> np.ndarray:
    """From amounts of light, from 0 to 1, to the values that pictures and other formats hold."""
    linear = linear.clip(0, 1)
    return np.where(linear <= 0.0031308, 12.92 * linear, 1.055 * linear ** (1 / 2.4) - 0.055)


def missing(feature: str) -> BoswError:
    return NoFeature(
        f"it holds no {feature}. Export it with them, or leave {feature} out of {option('data.features')}."
    )


def intensity_column(names: Sequence[str]) -> int | None:
    fitting = (column for column, name in enumerate(names) if re.fullmatch("(scalar_)?(intensity|reflectance)", name))
    return next(fitting, None)
