"""Values and derivatives against plain float64, on every back end and device."""

import numpy as np
import ot
import pytest
import torch
from support import unit

from bosw_lightning import SlicedWassersteinLoss, slice_costs, sliced_wasserstein
from bosw_lightning.core import arguments

pytestmark = pytest.mark.usefixtures("backend")


def reference(x, y, directions, p, wx=None, wy=None):
    """POT's distance on a line, in float64, in the unit of the largest gap."""
    a, b = ((cloud.double() - y.detach().double().median(0).values) @ directions.double().T for cloud in (x, y))
    u, v = (
        None
        if w is None
        else (w.double() / w.max() / (w.double() / w.max()).sum())[:, None].expand(-1, len(directions))
        for w in (wx, wy)
    )
    size = float(
        (a.sort(0).values - b.sort(0).values if len(a) == len(b) and wx is None else a[:, None] - b)
        .detach()
        .abs()
        .max()
    )
    return size * ot.wasserstein_1d(a / size, b / size, u, v, p).mean() ** (1 / p)


@pytest.mark.parametrize("seed", range(36))
def test_values_and_gradients_over_scales_offsets_orders_weights_and_batches(seed, device):
    rng, _ = np.random.default_rng(seed), torch.manual_seed(seed)
    p, scale = [1, 1.5, 2, 8, 16, 50][seed % 6], float(rng.choice([1e-20, 1e-5, 1, 1e4, 1e20]))
    (n, m), dim = [(33, 33), (33, 20)][seed // 6 % 2], int(rng.choice([1, 3, 40]))
    offset, batch = float(rng.choice([0, 1e4])), [(), (2,), (2, 1)][seed // 12]
    x, y = (((torch.randn(*batch, size, dim) + offset) * scale).requires_grad_() for size in (n, m))
    directions, wx = unit(7, dim), torch.rand(n, dtype=torch.float64) * 1e307 if rng.random() < 0.4 else None
    found = sliced_wasserstein(x.to(device), y.to(device), directions, p, x_weights=wx).cpu()
    pairs = zip(x.reshape(-1, n, dim), y.reshape(-1, m, dim))
    expected = torch.stack([reference(a, b, directions, p, wx) for a, b in pairs]).reshape(batch)
    torch.testing.assert_close(found.double(), expected, rtol=2e-5, atol=0)
    for ours, right in zip(*(torch.autograd.grad(value.sum(), (x, y)) for value in (found, expected))):
        if dim > 1 or not offset:  # on a line, rounding to float32 makes ties
            assert (ours - right).norm() <= 2e-4 * right.norm()


@pytest.mark.parametrize("rows", [slice(2), slice(3), slice(None, None, 4)])
def test_outliers_that_both_clouds_share_hide_nothing(rows, device):
    (x, y), directions = torch.randn(2, 257, 3), unit(20, 3)
    x[rows] = y[rows] = 1e8
    assert sliced_wasserstein(x.to(device), y.to(device), directions).item() == pytest.approx(
        reference(x, y, directions, 2).item(), rel=1e-5
    )


def test_a_high_power_of_small_gaps_does_not_vanish():
    x = torch.randn(50, 3, dtype=torch.float64)
    assert sliced_wasserstein(x, x + 1e-9, torch.eye(3), 50).item() == pytest.approx(1e-9, rel=1e-3, abs=0)


def test_lower_matmul_precision_changes_nothing(device):
    x, y, directions = (
        torch.randn(300, 40, device=device, requires_grad=True),
        torch.randn(300, 40, device=device),
        unit(9, 40),
    )
    before = torch.autograd.grad(sliced_wasserstein(x, y, directions), x)[0]
    torch.set_float32_matmul_precision("medium")
    try:
        after = torch.autograd.grad(sliced_wasserstein(x, y, directions), x)[0]
    finally:
        torch.set_float32_matmul_precision("highest")
    assert (after - before).norm() < 1e-3 * before.norm()


@pytest.mark.parametrize("function", [slice_costs, sliced_wasserstein])
@pytest.mark.parametrize("m, p", [(5, 2), (4, 3)])
def test_second_and_forward_derivatives(function, m, p):
    x, y = (torch.randn(size, 2, dtype=torch.float64, requires_grad=True) for size in (5, m))
    directions = unit(3, 2, dtype=torch.float64)
    assert torch.autograd.gradcheck(lambda x, y: function(x, y, directions, p), (x, y), check_forward_ad=True)
    assert torch.autograd.gradgradcheck(lambda x, y: function(x, y, directions, p), (x, y))


@pytest.mark.parametrize("selector", [None, "abosw", "focus", "axial"])
def test_torch_func_agrees_with_autograd(selector):
    def distance(x, y):
        return (
            sliced_wasserstein(x, y, n_projections=6) if selector is None else SlicedWassersteinLoss(selector, 6)(x, y)
        )

    x, y, tangent = torch.randn(3, 2, 9, 3)
    (gradient,) = torch.autograd.grad(distance(own := x[0].clone().requires_grad_(), y[0]), own)
    torch.testing.assert_close(torch.func.grad(distance)(x[0], y[0]), gradient)
    torch.testing.assert_close(torch.func.vmap(torch.func.grad(distance))(x, y)[0], gradient)
    torch.testing.assert_close(
        torch.func.jvp(lambda x: distance(x, y[0]), (x[0],), (tangent[0],))[1], (gradient * tangent[0]).sum()
    )


def test_a_list_of_clouds_equals_a_loop():
    xs, ys = (
        [torch.randn(size, 3, requires_grad=True) for size in (5, 9)],
        [np.ones((size, 3), "f4") for size in (4, 2)],
    )
    looped = torch.stack([sliced_wasserstein(x, y) for x, y in zip(xs, ys)])
    torch.testing.assert_close(*((v, *torch.autograd.grad(v.sum(), xs)) for v in (sliced_wasserstein(xs, ys), looped)))
    with pytest.raises(ValueError, match=r"x\[1\] has shape \(4, 2\)"):
        sliced_wasserstein([torch.ones(3, 3), torch.ones(4, 2)], ys)


def test_channels_first_clouds_get_one_warning(caplog):
    arguments._warn_once.cache_clear()
    for _ in range(2):
        sliced_wasserstein(*torch.randn(2, 4, 3, 50), n_projections=2)
    assert caplog.text.count("transpose") == 1


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("m, weighted, p", [(700, False, 2), (450, False, 3), (450, True, 1)])
def test_huge_clouds_get_the_same_by_numpys_sort(monkeypatch, m, weighted, p, dtype):
    x, y = (torch.randn(2, size, 3, dtype=dtype).add(50).requires_grad_() for size in (700, m))
    weights = torch.rand(2, 700).clamp(min=0.2).sub(0.2) if weighted else None
    results = []
    for most in (1000, 100):
        monkeypatch.setattr("bosw_lightning.core.sliced._MOST_TILE_POINTS", most)
        value = sliced_wasserstein(x, y, None, p, x_weights=weights, n_projections=20)
        results.append((value, *torch.autograd.grad(value.sum(), (x, y))))
    for by_tiles, by_lines in zip(*results):
        assert (by_tiles - by_lines).norm() <= (2e-3 if dtype == torch.float32 else 1e-10) * by_tiles.norm()
