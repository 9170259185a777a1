"""Colour transfer at full resolution.

Transport moves a sample of colours. A smooth 3-D look-up table is fitted to those moves, so every pixel gets a
colour of its own and nothing bands. The table is read at a denoised copy of the image: where it stretches colours,
it would otherwise stretch grain and JPEG blocks too.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from bosw_lightning.core.errors import option, require_count, require_number
from bosw_lightning.core.io.images import Picture
from bosw_lightning.core.sphere.randomise import Draws, orthonormal
from bosw_lightning.functional import slice_costs

_NODES = 25  # along each side of the table
_SAMPLES = 16384
_STEPS = 100
_DIRECTIONS = 24
_SLOPE_PENALTY = 0.003
_BEND_PENALTY = 0.1  # for each node, where one of 16,384 samples weighs 1
_CHUNK_PIXELS = 1 << 20
_CELL = 4
_WINDOW = 5  # noise is judged over 5 x 5 cells of 4 x 4 pixels
_NOISE = (4.0, 8.0, 8.0)  # the deviation that counts as noise, in brightness and in the two differences of colour
_OPPONENT = functional.normalize(torch.tensor([[1.0, 1, 1], [1, -1, 0], [1, 1, -2]]), dim=1)


def transfer_colors(source: Picture, style: Picture, strength: float = 1.0, seed: int = 0) -> Picture:
    require_number(option("strength"), strength, 0, 1)
    require_count(option("seed"), seed, 0)
    base = _denoised(source.rgb)
    colours = Picture(base.numpy(), source.alpha).sample(_SAMPLES, seed).clip(0, 255)
    moves = _transported(colours, style.sample(_SAMPLES, seed), seed) - colours
    return _through_table(source, base, _fit_table(colours, strength * moves))


def recolored(picture: Picture, colours: np.ndarray, moved: np.ndarray) -> Picture:
    """``picture`` under the smooth map that takes ``colours`` to ``moved``."""
    return _through_table(picture, _denoised(picture.rgb), _fit_table(colours, moved - colours))


def _transported(colours: np.ndarray, style: np.ndarray, seed: int) -> np.ndarray:
    """Full steps on SW², without the momentum of ``morph``, which would let neighbouring colours overtake."""
    points = torch.from_numpy(colours).float()
    goal = torch.from_numpy(style).float()
    for step in range(_STEPS):
        directions = torch.from_numpy(orthonormal(_DIRECTIONS, 3, Draws((seed, step), 1))[0])
        cost = slice_costs(points.requires_grad_(), goal, directions).mean()
        points = points.detach() - 1.5 * len(points) * torch.autograd.grad(cost, points)[0]
    return points.double().numpy()


def _denoised(rgb: np.ndarray) -> Tensor:
    """A guided filter (He, Sun and Tang 2010) with the image as its own guide: it smooths only what is nearly flat."""

    def window(cells: Tensor) -> Tensor:
        return functional.avg_pool2d(functional.pad(cells, [_WINDOW // 2] * 4, "replicate"), _WINDOW, 1)

    pixels = torch.from_numpy(rgb)
    result = torch.zeros(rgb.shape)
    for axis, noise in zip(_OPPONENT, _NOISE):
        plane = sum(pixels[..., channel] * axis[channel] for channel in range(3))[None, None]  # type: ignore[index]
        mean, square = (window(functional.avg_pool2d(part, _CELL, ceil_mode=True)) for part in (plane, plane.square()))
        variance = (square - mean.square()).clamp(min=0)
        kept = variance / (variance + noise**2)
        slope, offset = (
            functional.interpolate(window(part), rgb.shape[:2], mode="bilinear") for part in (kept, (1 - kept) * mean)
        )
        result.addcmul_(offset.addcmul_(slope, plane)[0, 0, ..., None], axis)
    return result


def _through_table(picture: Picture, base: Tensor, moves: np.ndarray) -> Picture:
    table = torch.from_numpy(moves).float().permute(3, 2, 1, 0)[None].contiguous()
    result = torch.from_numpy(picture.rgb.copy())
    for pixels, smooth in zip(*(image.view(-1, 3).split(_CHUNK_PIXELS) for image in (result, base))):
        coordinates = (smooth / 127.5 - 1).view(1, 1, 1, -1, 3)
        move = functional.grid_sample(table, coordinates, padding_mode="border", align_corners=True).view(3, -1).T
        pixels.copy_((pixels + move).round_().clamp_(0, 255))
    return Picture(result.numpy(), picture.alpha)


def _fit_table(colours: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """The moves (nodes, nodes, nodes, 3) whose trilinear interpolation fits ``moves`` best, and that bend little."""
    from scipy import sparse
    from scipy.sparse.linalg import cg

    position = colours / 255 * (_NODES - 1)
    cell = np.minimum(position.astype(int), _NODES - 2)
    corners = np.array(list(np.ndindex(2, 2, 2)))
    weights = np.where(corners, (position - cell)[:, None], 1 - (position - cell)[:, None]).prod(2)
    nodes = (cell[:, None] + corners) @ [_NODES**2, _NODES, 1]
    blend = sparse.csr_array((weights.ravel(), nodes.ravel(), np.arange(len(cell) + 1) * 8), (len(cell), _NODES**3))
    step = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(_NODES - 1, _NODES))
    line = step.T @ step
    laplacian = sparse.kronsum(sparse.kronsum(line, line), line)
    roughness = _SLOPE_PENALTY * laplacian + _BEND_PENALTY * laplacian @ laplacian
    system = (blend.T @ blend + len(cell) / _SAMPLES * roughness).tocsr()
    scaling = sparse.diags_array(1 / system.diagonal())
    table = [cg(system, blend.T @ column, rtol=1e-5, maxiter=1000, M=scaling)[0] for column in moves.T]
    return np.stack(table, 1).reshape(_NODES, _NODES, _NODES, 3)
