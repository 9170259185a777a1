"""The solver against SciPy's assignment, POT's simplex and closed forms."""

import numpy as np
import ot
import pytest
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from bosw_lightning import EMDLoss, earth_movers_distance, optimal_matching


def by_scipy(x, y, p):
    costs = cdist(x, y) ** p
    return costs[linear_sum_assignment(costs)].mean() ** (1 / p)


def grid(side):
    return np.indices((side,) * 3).reshape(3, -1).T.astype(float)


def with_first(cloud, value):
    return np.concatenate([np.full((1, cloud.shape[1]), value), cloud[1:]])


HARD = {
    "plain": lambda x, y: (x, y),
    "nearly equal": lambda x, y: (x, x[::-1] + 1e-5 * y),
    "duplicates": lambda x, y: (x.round(), y.round()),
    "one place": lambda x, y: (0 * x, y),
    "grids": lambda x, y: (grid(6), grid(6) + [1, 0, 0]),
    "an outlier": lambda x, y: (with_first(x, 1e5), y),
    "far apart": lambda x, y: (x, y + 1e3),
    "far from the origin": lambda x, y: (x + 5e6, y + 5e6),
    "tiny": lambda x, y: (1e-20 * x, 1e-20 * y),
}


@pytest.mark.parametrize("kind", HARD)
def test_the_true_value_lies_between_the_bounds(kind):
    rng = np.random.default_rng(0)
    for n, dim, p in [(1, 3, 1), (7, 1, 2), (65, 2, 1.5), (301, 3, 1), (301, 3, 2), (130, 16, 3)]:
        x, y = (np.ascontiguousarray(cloud) for cloud in HARD[kind](*rng.standard_normal((2, n, dim))))
        true = by_scipy(x, y, p)
        for tolerance in (0.1, 1e-3, 0):
            indices, distance, bound = optimal_matching(x, y, p=p, tolerance=tolerance)
            assert sorted(indices) == list(range(len(x)))
            assert distance == pytest.approx(
                np.mean(np.linalg.norm(x - y[indices], axis=1) ** p) ** (1 / p), rel=1e-9, abs=0
            )
            assert bound <= true * (1 + 1e-8) and true * (1 - 1e-8) <= distance <= (1 + tolerance) * bound


def test_identical_clouds_have_no_distance_and_no_gradient():
    x = torch.randn(200, 3, requires_grad=True)
    distance = earth_movers_distance(x, x.detach().flip(0))
    assert distance == 0 and not torch.autograd.grad(distance, x)[0].any()


@pytest.mark.parametrize("weighted", [False, True])
def test_costs_of_a_wide_range_are_still_exact(weighted):
    """A weight of 2 is a point that comes twice, so SciPy can check POT's path too."""
    x, y = np.random.default_rng(0).standard_normal((2, 120, 3))
    if weighted:
        x[-1] = x[-2]
    options = {"x_weights": np.append(np.ones(118), [2.0, 0.0])} if weighted else {}
    surveys = [with_first(cloud + 5e6, 0.0) for cloud in (x, y)]
    true = by_scipy(x[1:], y[1:], 2) * (119 / 120) ** 0.5
    assert float(earth_movers_distance(*surveys, p=2, tolerance=0, **options)) == pytest.approx(true, rel=1e-7)
    assert float(earth_movers_distance(x, y, p=32, tolerance=0, **options)) == pytest.approx(by_scipy(x, y, 32))


@pytest.mark.parametrize("m", [90, 30, 47])
def test_unequal_sizes_agree_with_pot(m):
    x, y = torch.randn(90, 3).double().numpy(), torch.randn(m, 3).double().numpy()
    assert float(EMDLoss()(x, y)) == pytest.approx(ot.emd2([], [], cdist(x, y)))


@pytest.mark.parametrize("p", [1, 2])
def test_both_gradients_equal_finite_differences(p):
    x, y = (torch.randn(2, 6, 3, dtype=torch.float64, requires_grad=True) for _ in range(2))
    assert torch.autograd.gradcheck(lambda a, b: earth_movers_distance(a, b, p=p, tolerance=0), (x, y))


def test_padding_and_lists_equal_a_loop(device):
    x, y, lengths = torch.randn(3, 40, 3, device=device), torch.randn(3, 40, 3, device=device), [40, 9, 1]
    xs, ys = ([cloud[:n].clone() for cloud, n in zip(batch, lengths)] for batch in (x, y))
    x[1, 9:] = torch.nan
    expected = torch.tensor([by_scipy(a.cpu(), b.cpu(), 1) for a, b in zip(xs, ys)]).to(x)
    padded = optimal_matching(x, y, tolerance=0, x_lengths=torch.tensor(lengths), y_lengths=torch.tensor(lengths))
    torch.testing.assert_close(padded.distance, expected)
    torch.testing.assert_close(earth_movers_distance(xs, ys, tolerance=0), expected)
    assert (padded.indices >= 0).sum(1).tolist() == lengths


def test_nan_spoils_only_its_own_pair():
    x = torch.randn(2, 20, 3)
    x[0, 3, 1] = torch.nan
    assert earth_movers_distance(x, torch.randn(20, 3)).isnan().tolist() == [True, False]


@pytest.mark.parametrize(
    "sizes, options, message",
    [
        ((5, 6), {}, "one size"),
        ((5, 5), {"p": 0.5}, "p must"),
        ((5, 5), {"tolerance": -1}, "tolerance must"),
        ((2_000_001, 2_000_001), {}, "limit of 2,000,000"),
        ((200_001, 200_001), {"tolerance": 0}, "tolerance of at least 0.0001"),
    ],
)
def test_bad_input_is_refused(sizes, options, message):
    with pytest.raises(ValueError, match=message):
        optimal_matching(*(torch.zeros(n, 3) for n in sizes), **options)
