import numpy as np
import pytest
import torch
from support import make_clouds, unit

from bosw_lightning import earth_movers_distance, estimate_distance, morph, slice_costs
from bosw_lightning.core.sphere import designs


@pytest.mark.parametrize("selector", [None, "sw", "orthonormal"])
def test_the_interval_covers_the_truth(selector):
    x, y = make_clouds(2, 64).astype(float)
    truth = slice_costs(x, y, designs.spiral(50_000, 3)).mean() ** 0.5
    values, errors = np.array([estimate_distance(x, y, selector, 12, seed=seed) for seed in range(150)]).T
    assert 0.9 <= np.mean(np.abs(values - truth) <= 2.13 * errors) <= 0.99


@pytest.mark.parametrize("selector", ["cqsw", "bosw", "focus"])
def test_fixed_and_biased_designs_have_no_error_bar(selector):
    assert estimate_distance(*make_clouds(2, 64), selector, 12).standard_error is None


@pytest.mark.parametrize("dim", [1, 2, 3, 8, 200])
@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
def test_a_shift_in_any_dimension_and_unit(dim, scale):
    x = np.random.default_rng(0).standard_normal((30, dim))
    value, error = estimate_distance(scale * x, scale * (x + 1))
    assert value / scale == pytest.approx(1, abs=4 * error / scale + 1e-9)


@pytest.mark.parametrize("dim", [1, 2, 3, 5])
def test_morph_reaches_the_target_and_stops(dim):
    source, target = np.random.default_rng(0).random((2, 200, dim)) * 30 + 5_000_000
    points, slices = morph(source, target)
    assert float(earth_movers_distance(points.numpy(), target, p=2)) < 1e-4 and slices < 10_000 * dim


def test_morph_stops_by_itself_with_unequal_sizes():
    source, target = make_clouds(2, 300)
    points, slices = morph(source[:170], target)
    assert slices < 25_000 and len(points) == 170
    assert estimate_distance(points, target).value < 0.5 * estimate_distance(target[:170], target).value


@pytest.mark.parametrize("seed", [0, 1])
def test_data_that_was_drawn_with_our_seed_gets_no_bias(seed):
    torch.manual_seed(seed)
    x, y = torch.randn(256, 512), 1.5 * torch.randn(256, 512)
    truth = slice_costs(x, y, unit(4000, 512)).mean().sqrt().item()
    assert estimate_distance(x, y, seed=seed).value == pytest.approx(truth, rel=0.01)
