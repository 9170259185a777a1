import numpy as np
import ot
import pytest
import torch
from support import bosw_json, make_clouds

from bosw_lightning import (
    barycenter,
    estimate_distance,
    max_sliced_wasserstein,
    pairwise_distances,
    slice_costs,
    sliced_wasserstein,
)
from bosw_lightning.core.sphere import designs


@pytest.mark.parametrize("p", [1, 2, 3.5])
@pytest.mark.parametrize("sizes", [(40, 40, 40, 40), (40, 17, 40, 9)])
def test_pairwise_distances_equal_a_loop(sizes, p, device):
    clouds = [torch.randn(size, 3, device=device) * (at + 1) + 1000 * (at % 2) for at, size in enumerate(sizes)]
    looped = torch.tensor([[sliced_wasserstein(a.double(), b.double(), p=p, seed=3) for b in clouds] for a in clouds])
    for found in (pairwise_distances(clouds, p=p, seed=3), pairwise_distances(clouds[:3], clouds, p=p, seed=3)):
        torch.testing.assert_close(found.cpu().double(), looped[: len(found)], rtol=1e-5, atol=0)


@pytest.mark.parametrize("noise, dtype", [(1e-4, torch.float32), (1e-9, torch.float64)])
def test_a_near_duplicate_gets_its_distance(noise, dtype):
    clouds = torch.from_numpy(make_clouds(3, 500)).to(dtype)
    twin = clouds[1] + noise * torch.randn_like(clouds[1])
    expected = sliced_wasserstein(twin.double(), clouds[1].double())
    assert pairwise_distances([*clouds, twin])[1, 3].item() == pytest.approx(expected.item(), rel=1e-3, abs=0)


def test_pairwise_distances_have_gradients_when_asked():
    clouds = torch.randn(2, 5, 3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda xs: pairwise_distances(xs, n_projections=4)[0, 1], clouds)


def test_the_command_finds_a_near_duplicate(clouds):
    stack = np.load(clouds)[:9]
    np.save("set.npy", [*stack, stack[4, ::-1] + 1e-4])
    found = bosw_json("pairwise", "set.npy", "-o=all.npz")
    assert found["closest"][0] == {"a": "set.npy[4]", "b": "set.npy[9]", "distance": pytest.approx(1e-4, rel=0.01)}
    assert found["near_duplicates"] == 1 and np.load("all.npz")["distances"].shape == (10, 10)


def test_max_sliced_finds_a_planted_shift_and_a_planted_stretch(device):
    x, y = torch.randn(2, 1500, 128, device=device)
    axis = torch.nn.functional.normalize(torch.randn(128, device=device), dim=0)
    values, directions = max_sliced_wasserstein(x, torch.stack([y + 3 * axis, y + 3 * (y @ axis)[:, None] * axis]))
    assert values.tolist() == pytest.approx([3, 3], rel=0.08) and ((directions @ axis).abs() > 0.95).all()


@pytest.mark.parametrize("p", [1, 2])
def test_max_sliced_is_at_least_the_best_of_a_fine_design(p):
    for x, y in make_clouds(6, 100).reshape(3, 2, 100, 3):
        assert max_sliced_wasserstein(x, y[:70], p=p).value >= 0.999 * slice_costs(
            x, y[:70], designs.spiral(5000, 3), p
        ).max() ** (1 / p)
    assert max_sliced_wasserstein(x, x, p=p).value == 0


def test_a_barycenter_on_a_line_is_the_mean_of_the_quantiles(device):
    clouds = torch.randn(3, 40, 1, device=device) * torch.tensor([1.0, 5, 2], device=device)[:, None, None]
    expected = (clouds.sort(1).values * torch.tensor([0.5, 0.25, 0.25], device=device)[:, None, None]).sum(0)
    torch.testing.assert_close(barycenter(clouds, [2, 1, 1]).sort(0).values, expected, atol=1e-4, rtol=0)


def test_a_barycenter_is_closer_in_sw_than_pots_exact_one_and_than_each_input():
    clouds = [cloud[:size] for cloud, size in zip(make_clouds(3, 120).astype(float), (120, 90, 60))]
    exact = ot.lp.free_support_barycenter(clouds, [ot.unif(len(cloud)) for cloud in clouds], clouds[0][:100])
    found = barycenter(clouds, n_points=100)
    ours, *others = pairwise_distances([found, exact, *clouds], clouds).square().sum(1)
    assert found.shape == (100, 3) and ours < min(others)


@pytest.mark.parametrize("dim, gain", [(3, 5), (24, 2)])
def test_the_default_estimate_is_unbiased_honest_and_more_accurate(dim, gain):
    rng = np.random.default_rng(0)
    x, y = (rng.exponential(rng.uniform(0.1, 2, dim) ** 2, (60, dim)) for _ in range(2))
    truth = estimate_distance(x, y, "orthonormal" if dim > 3 else "rsqsw", 30_000).value
    values, errors = np.array([estimate_distance(x, y, n_projections=12, seed=seed) for seed in range(120)]).T
    plain = np.array([estimate_distance(x, y, "sw", 12, seed=seed).value for seed in range(40)])
    assert 0.88 <= np.mean(np.abs(values - truth) <= 2.13 * errors) < 1
    assert abs(values.mean() - truth) < 0.4 * values.std() and gain * values.std() < plain.std()


@pytest.mark.parametrize("dim", [3, 20])
@pytest.mark.parametrize("p", [1, 2, 60])
def test_the_estimate_is_safe_on_flat_tiny_and_identical_clouds(dim, p):
    x, y = np.random.default_rng(0).standard_normal((2, 30, dim))
    assert estimate_distance(x, x, p=p) == (0, 0)
    flat = np.arange(dim) < 1
    for a, b in ((x * flat, y * flat), (x[:1], y[:1]), (x[:1], y[:2]), (x, x + 1e-9 * y)):
        (value, error), (plain, noise) = estimate_distance(a, b, p=p), estimate_distance(a, b, "orthonormal", 2000, p)
        assert value == pytest.approx(plain, abs=5 * (error + noise), rel=0.2 if p > 2 else 1e-6)


def test_the_estimate_takes_batches_weights_and_unequal_columns():
    x, y = torch.randn(2, 20, 6, dtype=torch.float64), torch.randn(2, 9, 6, dtype=torch.float64)
    counts = torch.arange(20) % 3
    values, errors = estimate_distance(x, list(y), x_weights=counts)
    assert (values[1], errors[1]) == pytest.approx(estimate_distance(x[1].repeat_interleave(counts, 0), y[1]), rel=1e-6)
    scales = 10.0 ** torch.arange(6)
    plain, scaled = (estimate_distance(x[0] * each, y[0] * each, standardise=True) for each in (1, scales))
    assert plain == pytest.approx(scaled, rel=1e-6)


@pytest.mark.parametrize("sizes", [[60] * 4, [60, 45, 31, 60]])
def test_pairwise_distances_in_float32_survive_a_shared_outlier(sizes):
    clouds = [torch.randn(n, 3) for n in sizes]
    for cloud in clouds:
        cloud[0] = 1e4
    expected = [[sliced_wasserstein(a.double(), b.double()).item() for b in clouds] for a in clouds]
    torch.testing.assert_close(pairwise_distances(clouds), torch.tensor(expected), rtol=1e-3, atol=1e-6)
