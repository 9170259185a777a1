"""All distances between many clouds. With shared directions, each cloud is sorted only once."""

from collections import defaultdict

import numpy as np
import torch
from torch import Tensor

from .._support.errors import BoswError, require_number
from .._support.progress import progress_bar
from ..losses.functional import fixed_directions, sliced_wasserstein
from ..ops import Clouds
from ..ops.matching import on_threads
from ..ops.precision import exact_matmul, widest_float
from .pairs import cloud_list

_CPU_VALUES, _DEVICE_VALUES = 1 << 21, 1 << 25  # sorted projections held at once, unless one direction needs more


class _Group:
    """Clouds of one size, centred, and their places in the whole list."""

    def __init__(self, clouds: list[Tensor], places: list[int]) -> None:
        stacked = torch.stack([clouds[at] for at in places]).mT.contiguous()
        self.centres = stacked.mean(2, keepdim=True, dtype=widest_float(stacked.device))
        self.points, self.places = (
            (stacked - self.centres).to(stacked.dtype),
            torch.tensor(places, device=stacked.device),
        )

    def quantiles(self, directions: Tensor, unit: float) -> tuple[Tensor, Tensor]:
        """The sorted projections (clouds, L, n) of the centred clouds, and those of the centres (clouds, L, 1)."""
        values = exact_matmul(directions, self.points)
        if values.is_cpu:  # NumPy's sort is vectorised
            on_threads(np.ndarray.sort, np.array_split(values.flatten(0, 1).numpy(), torch.get_num_threads()))
        else:
            values = values.sort().values
        return values.to(self.centres.dtype).div_(unit), directions.to(self.centres.dtype) @ self.centres / unit


def _groups(clouds: list[Tensor]) -> list[_Group]:
    by_size = defaultdict(list)
    for at, cloud in enumerate(clouds):
        by_size[len(cloud)].append(at)
    return [_Group(clouds, places) for places in by_size.values()]


def _summed_costs(first: tuple[Tensor, Tensor], second: tuple[Tensor, Tensor], p: float) -> Tensor:
    """(clouds, clouds): W_p^p, summed over the directions. Unequal sizes meet on their merged quantiles."""
    (a, a_centres), (b, b_centres) = first, second
    if p != 2:
        a, b = a + a_centres, b + b_centres
    n, m, share = a.shape[2], b.shape[2], 1 / a.shape[2]
    masses: Tensor | float = share
    if n != m:
        ends = np.union1d(np.arange(1, n + 1) * m, np.arange(1, m + 1) * n)
        a, b = a[..., torch.from_numpy((ends - 1) // m)], b[..., torch.from_numpy((ends - 1) // n)]
        masses = torch.from_numpy(np.diff(ends, prepend=0) / (n * m)).to(a)
    if p != 2:
        return torch.stack([((cloud - b).abs_().pow_(p) * masses).sum((1, 2)) for cloud in a])
    # The centres add in exactly. What is left is a Euclidean distance, so one matmul gives all pairs.
    shifts = torch.cdist(a_centres[..., 0], b_centres[..., 0], compute_mode="donot_use_mm_for_euclid_dist").square()
    if isinstance(masses, Tensor):
        a, b, share = a * masses.sqrt(), b * masses.sqrt(), 1.0
    a, b = a.flatten(1), b.flatten(1)
    products = a @ b.T
    squares = (
        [products.diagonal()] * 2
        if first is second
        else [torch.linalg.vector_norm(side, dim=1).square() for side in (a, b)]
    )
    return share * (squares[0][:, None] + squares[1] - 2 * products) + shifts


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
    rows, columns = [cloud.to(dtype) for cloud in rows], [cloud.to(dtype) for cloud in columns]
    directions = fixed_directions(n_projections, rows[0], seed)
    if torch.is_grad_enabled() and any(cloud.requires_grad for cloud in rows + columns):
        return torch.stack([sliced_wasserstein(cloud, columns, directions, p) for cloud in rows])

    with torch.no_grad():
        first = _groups(rows)
        second = first if ys is None else _groups(columns)
        unit = max(max(-float(group.points.min()), float(group.points.max())) for group in first + second) or 1.0
        totals = first[0].centres.new_zeros(len(rows), len(columns))
        size = max(
            1,
            (_CPU_VALUES if totals.is_cpu else _DEVICE_VALUES) // sum(map(len, rows if ys is None else rows + columns)),
        )
        for part in progress_bar(directions.split(size), "Comparing", shown=totals.numel() > 1, unit="block"):
            left = [group.quantiles(part, unit) for group in first]
            right = left if ys is None else [group.quantiles(part, unit) for group in second]
            for i, (one, a) in enumerate(zip(first, left)):
                for j in range(i if ys is None else 0, len(second)):
                    costs = _summed_costs(a, right[j], p)
                    totals[one.places[:, None], second[j].places] += costs
                    if ys is None and j > i:
                        totals[second[j].places[:, None], one.places] += costs.T
        means = totals / len(directions)
        distances = (unit * means.clamp(min=0).pow(1 / p)).to(dtype)
        # The matmul cancels for twins, and a high power leaves the range of floats. Those pairs are done directly.
        sizes = torch.stack([(cloud - cloud[0]).abs().max() for cloud in rows]).to(means)[:, None] / unit
        unsure = ~(
            (means > ((1e-3 if means.is_mps else 1e-11) * sizes.square() if p == 2 else 1e-250)) & means.isfinite()
        )
        for i, j in (unsure.triu(1) if ys is None else unsure).nonzero().tolist():
            distances[i, j] = sliced_wasserstein(rows[i], columns[j], directions, p)
        return distances.triu(1) + distances.triu(1).T if ys is None else distances
