import numpy as np
import ot
import pytest
import torch

from bosw_lightning.metrics import ExactTransport, Reconstruction, reconstruction_scores
from bosw_lightning.tools.exact import wasserstein


def test_a_shift_has_its_closed_forms_and_each_cloud_counts_once():
    x, lengths = torch.randn(3, 60, 3), torch.tensor([0.001, 0.002, 0.006])
    y, scores = x + lengths[:, None, None] * torch.tensor([0.6, 0.0, 0.8]), {}
    for metric in (Reconstruction(), ExactTransport()):
        metric.update(x[:2], y[:2])
        metric.update(x[2:], y[2:])
        scores |= {name: float(value) for name, value in metric.compute().items()}
    expected = {"sw2": 0.003 / 3**0.5, "w2": 0.003, "emd": 0.003, "chamfer": 2 * float(lengths.square().mean())}
    assert scores == pytest.approx(expected | {"fscore": 1}, rel=1e-3)


@pytest.mark.parametrize("m, noise", [(80, 0.05), (80, 5.0), (50, 0.5)])
@pytest.mark.parametrize("p", [1, 2])
def test_exact_transport_agrees_with_pot(m, noise, p):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((80, 3))
    y = x[rng.permutation(m)] + noise * rng.standard_normal((m, 3))
    assert wasserstein(x, y, p) == pytest.approx(ot.emd2([], [], ot.dist(x, y, "euclidean") ** p) ** (1 / p))


def test_the_mean_distance_and_the_worst_point_differ_from_the_root_mean_square():
    x, y = torch.tensor([[[0.0], [100.0]]]), torch.tensor([[[1.0], [107.0]]])
    assert {k: float(v) for k, v in ExactTransport()(x, y).items()} == pytest.approx({"w2": 5, "emd": 4})
    assert [float(reconstruction_scores(x, y)[name]) for name in ("chamfer", "worst_point")] == pytest.approx([50, 7])


def test_the_fscore_is_the_harmonic_mean_of_precision_and_recall():
    x, y = torch.tensor([[[0.0], [1.0]]]), torch.tensor([[[0.04], [0.06], [0.5], [0.7]]])
    assert float(reconstruction_scores(x, y)["fscore"]) == pytest.approx(2 / (1 / (1 / 2) + 1 / (1 / 4)))


def test_too_many_pairs_are_refused_at_once():
    with pytest.raises(ValueError, match="limit"):
        wasserstein(np.zeros((20_000, 3)), np.zeros((20_000, 3)))
