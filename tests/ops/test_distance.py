import numpy as np
import ot
import pytest
import torch
from support import unit

from bosw_lightning import slice_costs, sliced_wasserstein

pytestmark = pytest.mark.usefixtures("backend")


def plain(x, y, directions, p=2):
    gaps = (directions @ x.mT).sort(-1).values - (directions @ y.mT).sort(-1).values
    return gaps.abs().pow(p).mean((-1, -2)).pow(1 / p)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("p", [1, 1.5, 2, 3])
@pytest.mark.parametrize(
    "n, m, d, weighted", [(50, 50, 3, False), (37, 61, 5, False), (37, 61, 2, True), (1, 9, 1, True)]
)
def test_values_agree_with_pot(n, m, d, weighted, p, dtype):
    x, y, directions = torch.randn(n, d, dtype=dtype), torch.randn(m, d, dtype=dtype) + 0.3, unit(13, d, dtype=dtype)
    wx, wy = (torch.rand(size, dtype=dtype) if weighted else None for size in (n, m))
    a, b = (None if w is None else (w.double() / w.double().sum()).numpy() for w in (wx, wy))
    arrays = [values.double().numpy() for values in (x, y, directions.T)]
    expected = ot.sliced_wasserstein_distance(*arrays[:2], a, b, p=p, projections=arrays[2])
    value = sliced_wasserstein(x, y, directions, p, x_weights=wx, y_weights=wy)
    assert value.dtype == dtype
    assert value.item() == pytest.approx(expected, rel=1e-5 if dtype == torch.float32 else 1e-10)


@pytest.mark.parametrize("function", [slice_costs, sliced_wasserstein])
@pytest.mark.parametrize("m, p, weighted", [(7, 2, False), (5, 1.5, False), (5, 3, True)])
def test_gradients_pass_gradcheck(function, m, p, weighted):
    x, y = (torch.randn(2, size, 3, dtype=torch.float64, requires_grad=True) for size in (7, m))
    directions, weights = unit(2, 4, 3, dtype=torch.float64), torch.rand(2, 7) if weighted else None
    assert torch.autograd.gradcheck(lambda x, y: function(x, y, directions, p, x_weights=weights), (x, y))


def test_directions_and_weights_get_gradients_when_asked():
    x, y = torch.randn(6, 3, dtype=torch.float64), torch.randn(4, 3, dtype=torch.float64)
    inputs = unit(5, 3, dtype=torch.float64).requires_grad_(), torch.rand(6, dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradcheck(lambda d, w: sliced_wasserstein(x, y, d, x_weights=w), inputs)


@pytest.mark.parametrize("n", [1, 2, 15, 16, 17, 100, 513, 1500, 5000, 33_000])
def test_float32_matches_a_plain_implementation_at_any_size(n):
    clouds = [torch.randn(n, 3, requires_grad=True) for _ in range(2)]
    doubles, directions = [cloud.detach().double().requires_grad_() for cloud in clouds], unit(11, 3)
    value, expected = sliced_wasserstein(*clouds, directions), plain(*doubles, directions.double())
    assert value.item() == pytest.approx(expected.item(), rel=1e-5)
    for found, wanted in zip(torch.autograd.grad(value, clouds), torch.autograd.grad(expected, doubles)):
        assert (found - wanted).norm() <= 2e-3 * wanted.norm()  # float32 cannot order the closest neighbours


@pytest.mark.parametrize("needs", [(False, False), (True, False), (False, True), (True, True)])
@pytest.mark.parametrize("kind", ["outlier", "clusters", "ties", "one point", "tiny", "huge"])
def test_hard_clouds_are_sorted_exactly(kind, needs):
    x, y = torch.randn(2, 1000, 3)
    if kind == "outlier":
        x[0] = y[5] = 1e6
    elif kind == "clusters":
        x, y = (torch.eye(3)[torch.arange(1000) % 3] + 1e-4 * cloud for cloud in (x, y))
    elif kind == "ties":
        x, y = (3 * x).round(), (3 * y).round()
    else:
        x, y = (cloud * {"one point": 0, "tiny": 1e-12, "huge": 1e12}[kind] for cloud in (x, y))
    axes = torch.eye(3)  # along these, float32 projections are exact
    found = slice_costs(x.requires_grad_(needs[0]), y.requires_grad_(needs[1]), axes)
    expected = (x.double().sort(0).values - y.double().sort(0).values).square().mean(0)
    torch.testing.assert_close(found.double(), expected, rtol=1e-3, atol=0)
    torch.testing.assert_close(sliced_wasserstein(x, y, axes).double(), expected.mean().sqrt(), rtol=1e-3, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_shift_has_its_closed_form(dtype):
    x, shift, directions = torch.randn(200, 4, dtype=dtype), torch.randn(4, dtype=dtype), unit(9, 4, dtype=dtype)
    torch.testing.assert_close(slice_costs(x, x + shift, directions), (directions @ shift) ** 2)


@pytest.mark.parametrize("p", [1, 2, 3])
def test_the_same_points_in_another_order_have_value_and_gradient_zero(p):
    x = torch.randn(2048, 3, requires_grad=True)
    value = sliced_wasserstein(x, x.detach()[torch.randperm(2048)], unit(24, 3), p)
    assert value == 0 and not torch.autograd.grad(value, x)[0].any()


def test_a_batch_broadcasts_and_equals_a_loop():
    x, y, directions = torch.randn(2, 3, 20, 4), torch.randn(3, 20, 4), unit(2, 1, 7, 4)
    expected = [[plain(x[i, j], y[j], directions[i, 0]) for j in range(3)] for i in range(2)]
    torch.testing.assert_close(sliced_wasserstein(x, y, directions), torch.tensor(expected))


def test_whole_weights_equal_repeated_points():
    x, y, directions, counts = torch.randn(6, 3), torch.randn(9, 3), unit(5, 3), torch.tensor([2, 0, 1, 3, 1, 4])
    expected = slice_costs(x.repeat_interleave(counts, 0), y, directions)
    x[1] = torch.nan
    torch.testing.assert_close(slice_costs(x, y, directions, x_weights=counts), expected)


def test_integer_clouds_and_arrays_work():
    x = np.random.default_rng(0).integers(0, 200, (30, 3), np.uint8)
    assert sliced_wasserstein(x, x + 2, np.eye(3)).item() == pytest.approx(2)
    far = x.astype(np.int64) + 5_648_000_000
    assert sliced_wasserstein(far, far + 1, np.eye(3)).item() == pytest.approx(1)


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_non_finite_cloud_spoils_only_its_own_value(bad):
    x, y = torch.randn(2, 3, 40, 3)
    x[1, 7, 0] = bad
    assert sliced_wasserstein(x, y, unit(9, 3)).isfinite().tolist() == [True, False, True]


@pytest.mark.parametrize("batch", [1, 3, 8])
def test_the_thread_count_changes_only_rounding(batch):
    x, y, directions = torch.randn(batch, 1500, 3, requires_grad=True), torch.randn(batch, 1500, 3), unit(50, 3)
    results = []
    for threads in (3, 1):
        torch.set_num_threads(threads)
        value = sliced_wasserstein(x, y, directions)
        results.append((value, *torch.autograd.grad(value.sum(), x)))
    torch.testing.assert_close(*results, rtol=1e-5, atol=1e-8)


def test_autocast_does_not_lower_the_precision():
    x, y, directions = torch.randn(100, 3), torch.randn(80, 3), unit(9, 3)
    with torch.autocast("cpu", torch.bfloat16):
        inside = sliced_wasserstein(x, y, directions)
    assert inside == sliced_wasserstein(x, y, directions)


def test_it_compiles_without_a_break():
    x, y, directions = torch.randn(2, 30, 3, requires_grad=True), torch.randn(2, 20, 3), unit(9, 3)
    compiled = torch.compile(sliced_wasserstein, backend="aot_eager", fullgraph=True)
    values = [function(x, y, directions) for function in (compiled, sliced_wasserstein)]
    torch.testing.assert_close(*((value, *torch.autograd.grad(value.sum(), x)) for value in values))


@pytest.mark.parametrize(
    "x, y, directions, options, message",
    [
        ((0, 3), (4, 3), (2, 3), {}, "empty"),
        ((3,), (4, 3), (2, 3), {}, "shape"),
        ((5, 2), (4, 3), (2, 3), {}, "coordinates"),
        ((5, 3), (4, 3), (0, 3), {}, "L >= 1"),
        ((5, 3), (4, 3), (3, 2), {}, "directions"),
        ((2, 5, 3), (3, 4, 3), (2, 3), {}, "broadcast"),
        ((5, 3), (4, 3), (2, 3), {"p": 0.5}, "p must"),
        ((5, 3), (4, 3), (2, 3), {"x_weights": torch.ones(4)}, "x_weights"),
        ((5, 3), (4, 3), (2, 3), {"y_weights": -torch.ones(4)}, "negative"),
    ],
)
def test_bad_input_is_named(x, y, directions, options, message):
    with pytest.raises(ValueError, match=message):
        sliced_wasserstein(torch.ones(x), torch.ones(y), torch.ones(directions), **options)
