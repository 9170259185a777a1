import numpy as np
import pytest
import torch
from scipy.spatial.distance import pdist
from support import make_clouds

from bosw_lightning import SlicedWassersteinLoss, slice_costs
from bosw_lightning.core.sphere import designs, energy, randomise
from bosw_lightning.nn.directions import NAMES, PAPER_NAMES

UNBIASED = "sw rgqsw rrgqsw reqsw rreqsw rsqsw rdqsw rcqsw arbosw axial orthonormal".split()
ONLY_3D = "eqsw sqsw dqsw cqsw reqsw rreqsw rsqsw rdqsw rcqsw".split()


def directions_of(name, count, dim=3, clouds=()):
    loss = SlicedWassersteinLoss(name, count)
    loss(torch.randn(*clouds, 12, dim), torch.randn(*clouds, 9, dim))
    return loss.directions


def test_the_paper_has_17_selectors():
    assert len(PAPER_NAMES) == 17


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("count", [1, 2, 7, 64])
def test_each_selector_gives_exactly_L_unit_vectors(name, count):
    torch.testing.assert_close(directions_of(name.upper(), count).norm(dim=1), torch.ones(count))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("dim", [1, 2, 16])
def test_other_dimensions_work_or_name_a_selector_that_does(name, dim):
    if name in ONLY_3D:
        with pytest.raises(ValueError, match="only for 3-D.*axial"):
            directions_of(name, 20, dim)
    else:
        torch.testing.assert_close(directions_of(name, 20, dim).norm(dim=1), torch.ones(20))


@pytest.mark.parametrize("name", ["bosw", "abosw", "axial", "focus"])
def test_512_dimensions(name):
    assert directions_of(name, 30, 512).shape == (30, 512)


@pytest.mark.parametrize("name", UNBIASED)
def test_each_randomised_direction_is_uniform_on_the_sphere(name):
    """By Archimedes, each coordinate of a uniform direction is uniform on [-1, 1]."""
    from scipy.stats import kstest

    drawn = directions_of(name, 6, clouds=(3000,))
    for values in drawn.flatten(1).T:
        assert kstest(values, "uniform", (-1, 2)).pvalue > 1e-4


def test_the_spiral_and_the_equal_area_map_are_as_printed():
    np.testing.assert_allclose(designs.spiral(4, 3)[:, 2], [0.75, 0.25, -0.25, -0.75])
    x, y, _ = designs.spiral(4, 3)[0]
    assert np.arctan2(y, x) == pytest.approx(3.6 * np.arccos(0.75))
    np.testing.assert_allclose(
        designs.equal_area_sobol(3, 3), [[0, 0, 1], [-1, 0, 0], [0, -(0.75**0.5), 0.5]], atol=1e-12
    )


def test_optimised_designs_reach_the_known_optima():
    assert (1 / pdist(designs.coulomb(12, 3))).sum() == pytest.approx(49.165253058)  # Thomson's icosahedron
    np.testing.assert_allclose(pdist(designs.max_distance(4, 3)), (8 / 3) ** 0.5, rtol=1e-6)  # a tetrahedron
    lines = designs.axial(6, 3)  # an icosahedron's axes
    np.testing.assert_allclose(np.abs(lines @ lines.T)[np.triu_indices(6, 1)], 5**-0.5, rtol=1e-5)


def test_a_damaged_cached_design_is_made_again(tmp_path, monkeypatch):
    monkeypatch.setenv("BOSW_CACHE", str(tmp_path))
    expected = designs.coulomb(23, 3)
    (cached,) = tmp_path.glob("designs/*.npy")
    cached.write_bytes(cached.read_bytes()[:200])
    energy._known.clear()
    np.testing.assert_array_equal(designs.coulomb(23, 3), expected)


def test_orthonormal_stacks_whole_frames():
    for frame in directions_of("orthonormal", 12, 5).split(5):
        torch.testing.assert_close(frame @ frame.T, torch.eye(len(frame)))


def test_scrambled_sobol_points_stay_stratified():
    points = randomise.scrambled_sobol(16, 2, randomise.Draws((0,), 5))
    for cloud in points:
        assert len({(int(4 * a), int(4 * b)) for a, b in cloud}) == 16


def test_axial_is_more_accurate_than_the_papers_designs():
    x, y = map(torch.from_numpy, make_clouds(2, 256).astype(float))
    truth = slice_costs(x, y, designs.spiral(20_000, 3)).mean()
    errors = {
        name: (slice_costs(x, y, directions_of(name, 100, clouds=(60,))).mean(1) - truth).square().mean().sqrt()
        for name in ("axial", "rsqsw", "rcqsw", "sw")
    }
    assert errors["axial"] < 0.7 * min(errors["rsqsw"], errors["rcqsw"]) < 0.05 * errors["sw"]
