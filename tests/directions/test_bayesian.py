import numpy as np
import pytest
import torch
from scipy.stats import norm
from support import unit

from bosw_lightning.core.sphere import designs
from bosw_lightning.nn.directions import build_selector
from bosw_lightning.nn.directions.acquisitions import ACQUISITIONS
from bosw_lightning.nn.directions.focus import fit_quadratic
from bosw_lightning.nn.directions.gaussian_process import GaussianProcess
from bosw_lightning.studies.landscapes import peaks, quadratic


def select(name, costs, count, seed=0, **options):
    generator = torch.Generator().manual_seed(seed)
    return build_selector(name, **options).select(costs, n_projections=count, dim=3, generator=generator, progress=0.0)


def fitted():
    seen = unit(15, 3, dtype=torch.float64)
    return GaussianProcess(seen, quadratic(seen), 1e-3), seen


def test_the_posterior_is_the_textbook_one():
    (process, seen), points = fitted(), unit(40, 3)
    values, seen = quadratic(seen).numpy(), seen.numpy()

    def kernel(a, b):
        return np.exp(-(np.arccos(np.clip(a @ b.T, -1, 1)) ** 2) / (2 * process.lengthscale**2))

    angles = np.arccos((seen @ seen.T)[np.triu_indices(15, 1)])
    assert process.lengthscale == pytest.approx(np.median(angles) / 2)
    across = kernel(points.numpy(), seen)
    weights = across @ np.linalg.inv(kernel(seen, seen) + process.noise * np.eye(15))
    mean, deviation = process.predict(points)
    np.testing.assert_allclose(mean, weights @ (values - values.mean()) / values.std(), atol=2e-3)
    np.testing.assert_allclose(deviation, np.sqrt(1 - (weights * across).sum(1)), atol=2e-3)


def test_the_acquisitions_have_their_closed_forms():
    (process, _), pool = fitted(), unit(200, 3)
    mean, deviation = (part.double().numpy() for part in process.predict(pool))
    z = (mean - process.targets.max().item()) / deviation
    scores = {name: function(process, pool, 0.7, torch.Generator()).numpy() for name, function in ACQUISITIONS.items()}
    np.testing.assert_allclose(scores["ucb"], mean + 0.7 * deviation, atol=1e-6)
    np.testing.assert_allclose(scores["ei"], deviation * (z * norm.cdf(z) + norm.pdf(z)), rtol=1e-6, atol=1e-200)
    assert np.isfinite(scores["log_ei"]).all() and (scores["ei"] == 0).any()


def test_thompson_samples_follow_the_posterior():
    (process, _), pool, generator = fitted(), unit(30, 3), torch.Generator().manual_seed(0)
    samples = torch.stack([process.sample(pool, generator) for _ in range(800)])
    mean, deviation = process.predict(pool)
    torch.testing.assert_close(samples.mean(0), mean, atol=0.12, rtol=0)
    torch.testing.assert_close(samples.std(0), deviation, atol=0.1, rtol=0.2)


@pytest.mark.parametrize("acquisition", ACQUISITIONS)
def test_bo_beats_random_search(acquisition):
    found = [peaks(select("bosw", peaks, 30, seed, acquisition=acquisition)).max() for seed in range(12)]
    assert np.mean(found) > peaks(unit(500, 30, 3)).amax(1).mean() + 0.1


def test_picks_keep_the_cutoff_while_there_is_room():
    held = select("bosw", quadratic, 40)
    assert (held @ held.T).tril(-1)[13:].max() <= 0.98 + 1e-6


@pytest.mark.parametrize(
    "costs", [quadratic, lambda d: torch.zeros(len(d)), lambda d: torch.full((len(d),), torch.nan)]
)
def test_a_dry_pool_and_useless_costs_still_give_L_distinct_directions(costs):
    held = select("bosw", costs, 300, pool_size=64, max_observations=32)
    assert held.isfinite().all() and len(held.unique(dim=0)) == 300


def test_a_short_bosw_run_is_a_prefix_of_a_long_one():
    assert torch.equal(select("bosw", peaks, 47), select("bosw", peaks, 80)[:47])


def test_abosw_replaces_the_lowest_costs_of_its_design():
    design = torch.from_numpy(designs.coulomb(50, 3))
    changed = (select("abosw", peaks, 50, rounds=1) != design).any(1)
    assert set(changed.nonzero().ravel().tolist()) == set(peaks(design).argsort()[:5].tolist())


def test_the_annealed_mixture_has_less_bias():
    plain, annealed = (quadratic(select("bosw", quadratic, 100, annealed=on)).mean() for on in (False, True))
    assert abs(annealed - 0.5) < 0.6 * (plain - 0.5)  # the mean over the sphere is 0.5


def test_focus_recovers_a_quadratic_cost():
    directions, root = unit(30, 3).double().numpy(), np.random.default_rng(0).standard_normal((3, 3))
    np.testing.assert_allclose(fit_quadratic(directions, ((directions @ root) ** 2).sum(1)), root @ root.T, atol=1e-4)
