"""All distances between many clouds. With shared directions, each cloud is sorted only once."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from bosw_lightning.core.errors import BoswError, require_number
from bosw_lightning.core.machine import on_threads
from bosw_lightning.core.progress import progress_bar
from bosw_lightning.functional import sliced_wasserstein
from bosw_lightning.nn.directions.fixed import fixed_directions
from bosw_lightning.nn.ops import Clouds
from bosw_lightning.nn.ops.backends.choice import has_cpu_kernels
from bosw_lightning.nn.ops.moments import middle_of

from .inputs import cloud_list

_CPU_VALUES = 1 << 21
_DEVICE_VALUES = 1 << 25  # sorted projections held at once, unless one direction needs more
_BLOCK_VALUES = 1 << 20  # of the result, worked on at once
_LARGEST_COST = 1e250
_CANCELLED = 1e-9  # a squared distance below this share of the squared lengths has lost too many digits


def _sorted_projections(clouds: list[Tensor], directions: Tensor, origin: Tensor, unit: float) -> Tensor:
    """(clouds, L, n), in float64, of clouds of one size that are moved by ``origin`` and divided by ``unit``."""
    values = origin.new_empty(len(clouds), len(directions), len(clouds[0]))
    step = max(1, _BLOCK_VALUES // clouds[0].numel())
    for first in range(0, len(clouds), step):
        moved = torch.stack([cloud.T for cloud in clouds[first : first + step]]).double().sub_(origin[:, None])
        scaled = (directions.double() / unit).expand(len(moved), -1, -1)
        torch.bmm(scaled, moved, out=values[first : first + step])
    if not values.is_cpu:
        return values.sort().values
    on_threads(np.ndarray.sort, np.array_split(values.flatten(0, 1).numpy(), torch.get_num_threads()))  # vectorised
    return values


def _row_blocks(matrix: Tensor) -> Iterator[slice]:
    step = max(1, _BLOCK_VALUES // matrix.shape[1])
    return (slice(first, first + step) for first in range(0, len(matrix), step))


def _by_products(clouds: list[Tensor], count: int, directions: Tensor, origin: Tensor, unit: float) -> Tensor:
    """Mean costs for p = 2 and one size, between the first ``count`` clouds and the rest, or among them if that is all.

    They are Euclidean distances between sorted projections, so one matmul gives all pairs. That cancels for twins,
    which get NaN. To cancel less, it leaves out each cloud's mean, which adds in exactly, and what all clouds share.
    """
    rows = slice(count)
    columns = slice(count if count < len(clouds) else 0, None)
    squares = origin.new_zeros(len(clouds))
    means = []
    costs = origin.new_zeros(count, len(squares[columns]))
    size = max(1, (_CPU_VALUES if origin.is_cpu else _DEVICE_VALUES) // (len(clouds) * len(clouds[0])))
    for part in progress_bar(directions.split(size), "Comparing", shown=costs.numel() > 1, unit="block"):
        values = _sorted_projections(clouds, part, origin, unit)
        means.append(values.mean(2))
        values -= means[-1][..., None]
        values = values.sub_(middle_of(values[:: math.ceil(len(values) / 3)])).flatten(1)
        squares += torch.linalg.vector_norm(values, dim=1).square()
        costs.addmm_(values[rows], values[columns].T, alpha=-2)
    centres = torch.cat(means, 1)
    for block in _row_blocks(costs):
        lengths = squares[rows][block, None] + squares[columns]
        shifts = torch.cdist(centres[rows][block], centres[columns], compute_mode="donot_use_mm_for_euclid_dist")
        summed = costs[block] + lengths + len(clouds[0]) * shifts.square()
        costs[block] = summed.where(summed >= _CANCELLED * lengths, torch.nan) / (len(clouds[0]) * len(directions))
    return costs


def _by_merging(clouds: list[Tensor], count: int, directions: Tensor, origin: Tensor, unit: float, p: float) -> Tensor:
    """The same for any p and any sizes, on the CPU. Among one set, only the upper triangle is filled in."""
    from bosw_lightning.core.kernels.quantiles import add_costs
    from bosw_lightning.core.kernels.vectors import WIDTH

    starts = np.cumsum([0, *map(len, clouds)])
    is_one_set = count == len(clouds)
    costs = np.zeros((count, count if is_one_set else len(clouds) - count))
    values = np.empty((starts[-1], WIDTH))

    def compare(row: int) -> None:
        first = row + 1 if is_one_set else 0
        projections = values[starts[row] : starts[row + 1]]
        others = starts[first if is_one_set else count :]
        add_costs(projections, values, others, p, costs[row, first:])

    for part in progress_bar(directions.split(WIDTH), "Comparing", shown=costs.size > 1, unit="block"):
        lanes = torch.nn.functional.pad(part, (0, 0, 0, WIDTH - len(part))).double().numpy() / unit
        for cloud, start in zip(clouds, starts):
            values[start : start + len(cloud)] = np.sort(lanes @ (cloud - origin).numpy().T).T
        on_threads(compare, range(count))
    costs /= len(directions)
    for row in costs:
        row[(row < 1 / _LARGEST_COST) | (row > _LARGEST_COST)] = np.nan  # a high power has left the range of floats
    return torch.from_numpy(costs)


def _lost_entries(distances: Tensor, above_diagonal: bool) -> Iterator[tuple[int, list[int]]]:
    """Each row with its columns that hold NaN, since the quick way lost too many digits."""
    for block in _row_blocks(distances):
        is_lost = distances[block].isnan()
        if above_diagonal:
            is_lost = is_lost.triu(block.start + 1)
        for offset in is_lost.any(1).nonzero().flatten().tolist():
            yield block.start + offset, is_lost[offset].nonzero().flatten().tolist()


def _mirror(matrix: Tensor) -> None:
    """Copy the upper triangle to the lower one, in place."""
    for block in _row_blocks(matrix):
        corner = matrix[block, block].triu(1)
        matrix[block, block] = corner + corner.T
        matrix[block, : block.start] = matrix[: block.start, block].T


def pairwise_distances(
    xs: Clouds, ys: Clouds | None = None, *, n_projections: int = 100, p: float = 2.0, seed: int = 0
) -> Tensor:
    """``(N, M)``: ``SW_p`` between each of N clouds and each of M; without ``ys``, among the N.

    Each entry equals ``sliced_wasserstein(xs[i], ys[j], n_projections=..., p=..., seed=...)``. A set is a batch
    ``(N, n, d)``, or a list of clouds of any sizes; one size is the fastest. If gradients are needed, every pair is
    sorted on its own, which is far slower.

    >>> x = torch.rand(100, 3)
    >>> pairwise_distances([x, x + 1, x + 3]).round(decimals=2)
    tensor([[0., 1., 3.],
            [1., 0., 2.],
            [3., 2., 0.]])
    """
    require_number("p", p, 1)
    rows = cloud_list("xs", xs)
    columns = rows if ys is None else cloud_list("ys", ys)
    if (rows[0].shape[1], rows[0].device) != (columns[0].shape[1], columns[0].device):
        raise BoswError("xs and ys differ in their number of coordinates, or in their device. Make them agree.")
    dtype = torch.promote_types(rows[0].dtype, columns[0].dtype)
    rows = [cloud.to(dtype) for cloud in rows]
    columns = [cloud.to(dtype) for cloud in columns]
    directions = fixed_directions(n_projections, rows[0], seed)
    clouds = rows if ys is None else rows + columns
    has_products = p == 2 and len(set(map(len, clouds))) == 1 and not directions.is_mps
    needs_gradients = torch.is_grad_enabled() and any(cloud.requires_grad for cloud in clouds)
    if needs_gradients or not (has_products or (directions.is_cpu and has_cpu_kernels())):
        return torch.stack([sliced_wasserstein(cloud, columns, directions, p) for cloud in rows])

    with torch.no_grad():
        origin = middle_of(clouds[0].double())
        unit = float(torch.stack([(cloud - origin).abs().max() for cloud in clouds]).max()) or 1.0
        if has_products:
            distances = _by_products(clouds, len(rows), directions, origin, unit)
        else:
            distances = _by_merging(clouds, len(rows), directions, origin, unit, float(p))
        distances.pow_(1 / p).mul_(unit)
        for row, lost in _lost_entries(distances, above_diagonal=ys is None):
            others = [columns[column] for column in lost]
            distances[row, lost] = sliced_wasserstein(rows[row], others, directions, p).double()
        if ys is None:
            _mirror(distances)
        return distances.to(dtype)
