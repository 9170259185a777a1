"""Each distance is one number, whichever way it is asked for."""

import sys
from functools import partial

import numpy as np
import ot
import pytest
import torch
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from support import CUBE, CUBE_FACES, make_clouds, process

import bosw_lightning as bosw
from bosw_lightning.core.sphere.randomise import SCORING_DIRECTIONS, even_directions

LENGTHS = [60, 41, 7], [33, 60, 60]
X, Y = make_clouds(6, 60).astype(float).reshape(2, 3, 60, 3)
XS, YS = ([cloud[:n] for cloud, n in zip(batch, sizes)] for batch, sizes in zip((X, Y), LENGTHS))
DOORS = {  # by the name of the score: the function, the loss, and an independent implementation
    "sw2": (
        partial(bosw.sliced_wasserstein, n_projections=SCORING_DIRECTIONS),
        bosw.SlicedWassersteinLoss(n_projections=SCORING_DIRECTIONS, reduction="none"),
        lambda x, y: ot.sliced_wasserstein_distance(x, y, projections=even_directions(SCORING_DIRECTIONS, 3, 0).T),
    ),
    "cd_l2": (
        bosw.chamfer_distance,
        bosw.ChamferLoss("none"),
        lambda x, y: sum(np.square(cdist(x, y).min(axis)).mean() for axis in (0, 1)),
    ),
    "emd": (
        partial(bosw.earth_movers_distance, tolerance=0),
        bosw.EMDLoss(tolerance=0, reduction="none"),
        lambda x, y: ot.emd2([], [], cdist(x, y)),
    ),
}


def padded(batch, lengths):
    return np.where(np.arange(60)[:, None] < np.array(lengths)[:, None, None], batch, np.nan)


@pytest.mark.parametrize("name", DOORS)
@pytest.mark.parametrize("kind", [np.array, torch.tensor])
def test_every_form_of_input_gives_the_same_distance(name, kind):
    function, loss, independent = DOORS[name]
    x, y = kind(padded(X, LENGTHS[0])), kind(padded(Y, LENGTHS[1]))
    lists = list(map(kind, XS)), list(map(kind, YS))
    lengths = {"x_lengths": kind(LENGTHS[0]), "y_lengths": kind(LENGTHS[1])}
    weights = {"x_weights": 3.0 * (x == x)[..., 0], "y_weights": 0.1 * (y == y)[..., 0]}
    answers = [function(*lists), function(x, y, **lengths), function(x, y, **weights)]
    assert all(type(answer) is type(x) for answer in answers)
    answers.append([float(function(*pair)) for pair in zip(*lists)])
    answers += [loss.eval()(*lists), loss(x, y, **lengths), loss(x, y, **weights)]
    answers.append(bosw.ReconstructionScores(scores=[name], tolerance=0).each(*lists)[name])
    answers.append([bosw.score(*pair, scores=name, tolerance=0)[name] for pair in zip(*lists)])
    for answer in answers:
        np.testing.assert_allclose(answer, list(map(independent, XS, YS)), rtol=1e-7)

    repeats = np.arange(60) % 3
    weighed = function(kind(X[0]), kind(Y[0]), x_weights=kind(repeats))
    assert float(weighed) == pytest.approx(independent(X[0].repeat(repeats, 0), Y[0]))


@pytest.mark.parametrize("kind", [np.array, torch.tensor])
@pytest.mark.parametrize("k", [1, 5])
def test_neighbours_and_the_one_way_chamfer_distance_equal_scipys(kind, k, backend):
    x, y = kind(padded(X, LENGTHS[0])), kind(padded(Y, LENGTHS[1]))
    lengths = {"x_lengths": kind(LENGTHS[0]), "y_lengths": kind(LENGTHS[1])}
    distances, indices = bosw.nearest_neighbours(x, y, k, **lengths)
    one_way = bosw.chamfer_distance(x, y, one_way=True, **lengths)
    for number, n in enumerate(LENGTHS[0]):
        expected = KDTree(YS[number]).query(XS[number], range(1, k + 1))
        np.testing.assert_allclose(distances[number, :n], expected[0])
        np.testing.assert_array_equal(indices[number, :n], expected[1])
        assert (indices[number, n:] == -1).all() and not distances[number, n:].any()
        assert float(one_way[number]) == pytest.approx(np.square(expected[0][:, 0]).mean())


def test_neighbours_and_batches_of_meshes_have_gradients():
    x, y = (torch.randn(2, size, 3, dtype=torch.float64, requires_grad=True) for size in (5, 8))
    assert torch.autograd.gradcheck(lambda x, y: bosw.nearest_neighbours(x, y, 2).distances, (x, y))
    meshes = (torch.tensor(CUBE) + 0.1 * y.detach()).requires_grad_()
    assert torch.autograd.gradcheck(lambda *both: bosw.distance_to_mesh(*both, CUBE_FACES), (x, meshes))
    looped = [bosw.distance_to_mesh(*both, CUBE_FACES) for both in zip(x, meshes)]
    torch.testing.assert_close(bosw.distance_to_mesh(x, meshes, CUBE_FACES), torch.stack(looped))


def test_arrays_load_no_torch():
    program = """
import sys, numpy as np, bosw_lightning as bosw
x, y = np.random.default_rng(0).random((2, 2, 9, 3))
for name in "sliced_wasserstein chamfer_distance earth_movers_distance nearest_neighbours optimal_matching".split():
    getattr(bosw, name)(x, list(y))
print(bosw.distance_to_mesh(x, y[0], [[0, 1, 2]]).shape, "torch" in sys.modules)
"""
    assert process(sys.executable, "-c", program).out == "(2, 9) False\n"
