import numpy as np
import ot
import pytest
import torch

from bosw_lightning.metrics import Chamfer, ExactTransport, SlicedWasserstein
from bosw_lightning.tools.exact import matched_distances, nearest_distances, wasserstein


def test_a_shift_has_its_closed_forms_and_each_cloud_counts_once():
    x, lengths = torch.randn(3, 60, 3), torch.tensor([0.001, 0.002, 0.006])
    y, scores = x + lengths[:, None, None] * torch.tensor([0.6, 0.0, 0.8]), {}
    for metric in (SlicedWasserstein(), ExactTransport(), Chamfer()):
        metric.update(x[:2], y[:2])
        metric.update(x[2:], y[2:])
        scores |= {name: float(value) for name, value in metric.compute().items()}
    expected = {"sw2": 0.003 / 3**0.5, "w2": 0.003, "emd": 0.003, "chamfer": 2 * float(lengths.square().mean())}
    assert scores == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("m, noise", [(80, 0.05), (80, 5.0), (50, 0.5)])
@pytest.mark.parametrize("p", [1, 2])
def test_exact_transport_agrees_with_pot(m, noise, p):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((80, 3))
    y = x[rng.permutation(m)] + noise * rng.standard_normal((m, 3))
    assert wasserstein(x, y, p) == pytest.approx(ot.emd2([], [], ot.dist(x, y, "euclidean") ** p) ** (1 / p))


def test_the_mean_distance_and_the_worst_point_differ_from_the_root_mean_square():
    x, y = np.array([[0.0], [100.0]]), np.array([[1.0], [107.0]])
    assert matched_distances(x, y) == pytest.approx((5, 4))
    assert nearest_distances(x, y) == pytest.approx((50, 7))


def test_too_many_pairs_are_refused_at_once():
    with pytest.raises(ValueError, match="limit"):
        wasserstein(np.zeros((20_000, 3)), np.zeros((20_000, 3)))
