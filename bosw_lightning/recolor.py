"""Colour transfer at full resolution.

Transport moves a sample of colours. A smooth 3-D look-up table is fitted to those moves, so every pixel gets a
colour of its own and nothing bands.
"""

import numpy as np
import torch

from .errors import require_count, require_number
from .files.images import Picture
from .landing import morph

_NODES = 33  # along each side of the table
_SAMPLES = 16384
_SLICES = 2400
_STIFFNESS = 0.5  # the weight of a difference between neighbouring nodes, against a sample's at 16,384 samples
_CHUNK_PIXELS = 1 << 20


def transfer_colors(source: Picture, style: Picture, strength: float = 1.0, seed: int = 0) -> Picture:
    require_number("--strength", strength, 0, 1)
    require_count("--seed", seed, 0)
    colours = source.sample(_SAMPLES, seed)
    moved = morph(
        torch.from_numpy(colours), torch.from_numpy(style.sample(_SAMPLES, seed)), seed=seed, max_slices=_SLICES
    )
    return recolored(source, colours, colours + strength * (moved.points.numpy() - colours))


def recolored(picture: Picture, colours: np.ndarray, moved: np.ndarray) -> Picture:
    """``picture`` under the smooth map that takes ``colours`` to ``moved``."""
    table = torch.from_numpy(_fit_table(colours, moved - colours)).float().permute(3, 2, 1, 0)[None].contiguous()
    pixels, result = torch.from_numpy(picture.rgb).reshape(-1, 3), torch.empty(picture.rgb.shape, dtype=torch.uint8)
    generator = torch.Generator().manual_seed(0)
    for part, out in zip(pixels.split(_CHUNK_PIXELS), result.view(-1, 3).split(_CHUNK_PIXELS)):
        # Each 8-bit value stands for a range. Drawing from that range fills the gaps where the map stretches colours.
        exact = part + (torch.rand(part.shape, generator=generator) - 0.5) * 0.99
        moves = torch.nn.functional.grid_sample(
            table, (exact / 127.5 - 1).view(1, 1, 1, -1, 3), padding_mode="border", align_corners=True
        )
        out.copy_((exact + moves.view(3, -1).T).round_().clamp_(0, 255))
    return Picture(result.numpy(), picture.alpha)


def _fit_table(colours: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """The moves (nodes, nodes, nodes, 3) whose trilinear interpolation fits ``moves`` best, with a penalty on slopes."""
    from scipy import sparse
    from scipy.sparse.linalg import cg

    place = colours / 255 * (_NODES - 1)
    cell = np.minimum(place.astype(int), _NODES - 2)
    corners = np.array(list(np.ndindex(2, 2, 2)))
    weights = np.where(corners, (place - cell)[:, None], 1 - (place - cell)[:, None]).prod(2)
    nodes = (cell[:, None] + corners) @ [_NODES**2, _NODES, 1]
    blend = sparse.csr_array((weights.ravel(), nodes.ravel(), np.arange(len(cell) + 1) * 8), (len(cell), _NODES**3))
    step = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(_NODES - 1, _NODES))
    bend = step.T @ step
    system = (
        blend.T @ blend + _STIFFNESS * len(cell) / _SAMPLES * sparse.kronsum(sparse.kronsum(bend, bend), bend)
    ).tocsr()
    scaling = sparse.diags_array(1 / system.diagonal())
    table = [cg(system, blend.T @ column, rtol=1e-6, maxiter=1000, M=scaling)[0] for column in moves.T]
    return np.stack(table, 1).reshape(_NODES, _NODES, _NODES, 3)
