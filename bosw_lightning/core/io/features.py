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


def named_columns(names: Sequence[str]) -> dict[str, list[int]]:
    """The places of each feature whose three columns are among these names."""
    found = {}
    for feature, patterns in _COLUMN_NAMES.items():
        places = [[at for at, name in enumerate(names) if re.fullmatch(own, name.lower())] for own in patterns]
        if all(places):
            found[feature] = [own[0] for own in places]
    return found


def fitting_columns(values: np.ndarray) -> dict[str, list[int]]:
    """The same for rows without names that start with x, y and z: normals have length 1, and colours a usual range."""
    rows = values[np.isfinite(values).all(1)][:: 1 + len(values) // 4096].astype(np.float64)
    starts, found = range(3, rows.shape[1] - 2) if len(rows) else (), {}
    unit = [at for at in starts if np.median(np.abs(np.linalg.norm(rows[:, at : at + 3], axis=1) - 1)) < 0.02]
    is_level = ((rows >= 0) & (rows <= 255) & (rows == rows.round())).all(0)
    is_share = ((rows >= 0) & (rows <= 1)).all(0)
    ranged = [at for at in starts if is_level[at : at + 3].all() or is_share[at : at + 3].all()]
    if unit:
        normals = max(unit, key=lambda at: (rows[:, at : at + 3] < 0).any())
        found["normals"] = list(range(normals, normals + 3))
        ranged = [at for at in ranged if abs(at - normals) >= 3] or ranged
    if len(ranged) > 1:  # an intensity, an alpha or a label lies beside them; colours vary together
        ranged.sort(key=lambda at: rows[:, at : at + 3].std(0).min() / (rows[:, at : at + 3].std(0).max() or 1))
    return found | ({"colors": list(range(ranged[-1], ranged[-1] + 3))} if ranged else {})


def white_of(colors: np.ndarray) -> int:
    """The value that stands for full brightness."""
    brightest = np.nanmax(colors)
    return 65535 if brightest > 255 else 255 if brightest > 1 or colors.dtype.kind in "iu" else 1


def missing(feature: str) -> BoswError:
    return NoFeature(
        f"it holds no {feature}. Export it with them, or leave {feature} out of {option('data.features')}."
    )
