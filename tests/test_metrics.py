"""The scores against closed forms, and against the full matrices that define them."""

import json
import sys

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from support import make_clouds, process, unit
from torchmetrics import MetricCollection

from bosw_lightning import GenerationScores, ReconstructionScores, score
from bosw_lightning.core.io.shape import Shape
from bosw_lightning.core.scoring.options import SCORES
from bosw_lightning.nn.metrics.reconstruction import _ways_on_device


def plain(scores):
    return {name: float(value) for name, value in scores.items()}


def transport(x, y, p=1):
    costs = cdist(x, y) ** p
    return costs[linear_sum_assignment(costs)].mean() ** (1 / p)


def chamfer(x, y):
    squares = cdist(x, y) ** 2
    return squares.min(0).mean() + squares.min(1).mean()


def test_a_shift_has_its_closed_forms_and_each_cloud_counts_once():
    x, lengths = 2 * torch.rand(3, 60, 3).double(), torch.tensor([0.001, 0.002, 0.012])
    y, metric = x + lengths[:, None, None] * torch.tensor([0.6, 0.0, 0.8]), ReconstructionScores()
    metric.update(x[:2], y[:2])
    metric.update([x[2]], [y[2]])
    expected = dict.fromkeys(("cd_l1", "hausdorff", "emd", "w2"), 0.005) | {"sw2": 0.005 / 3**0.5, "fscore": 2 / 3}
    expected |= {"cd_l2": 2 * lengths.square().mean(), "dcd": 1 - (-1000 * lengths.square()).exp().mean()}
    expected |= {"accuracy": 0.005, "completeness": 0.005, "precision": 2 / 3, "recall": 2 / 3}
    assert plain(metric.compute()) == pytest.approx(plain(expected), rel=1e-3)


def test_each_score_follows_its_definition():
    x, y = 0.25 * make_clouds(2, 150).astype(float)
    distances, found = cdist(x, y), plain(ReconstructionScores(0.04, tolerance=0)(x, y))
    a, b = distances.min(1), distances.min(0)
    crowds = [np.bincount(chosen)[chosen] for chosen in (distances.argmin(1), distances.argmin(0))]
    expected = {
        "cd_l1": (a.mean() + b.mean()) / 2,
        "cd_l2": chamfer(x, y),
        "fscore": 2 / (1 / (a < 0.04).mean() + 1 / (b < 0.04).mean()),
        "dcd": np.mean([1 - np.exp(-1000 * own**2) / crowd for own, crowd in zip((a, b), crowds)]),
        "hausdorff": max(a.max(), b.max()),
        "emd": transport(x, y),
        "w2": transport(x, y, 2),
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize("samples, dim", [(12, 3), (7, 2)])
def test_pruning_gives_the_answers_of_the_full_matrix(samples, dim):
    clouds, metric = make_clouds(samples + 12, 80)[..., :dim].astype(float) + 1000, GenerationScores()
    metric.update(clouds[:3], real=False)
    metric.update(clouds[samples:], real=True)
    metric.update(list(clouds[3:samples]), real=False)
    is_sample, expected = np.arange(len(clouds)) < samples, {}
    for name, distance in (("cd", chamfer), ("emd", transport)):
        matrix = np.array([[distance(x, y) for y in clouds] for x in clouds]) + np.diag([np.inf] * len(clouds))
        across = matrix[:samples, samples:]
        expected[f"mmd_{name}"] = across.min(0).mean()
        expected[f"cov_{name}"] = len(set(across.argmin(1))) / 12
        expected[f"nna_{name}"] = (is_sample[matrix.argmin(1)] == is_sample).mean()
    assert plain(metric.compute()) == pytest.approx(expected)
    assert metric.standard_errors["mmd_emd"] == pytest.approx(across.min(0).std(ddof=1) / 12**0.5)


def test_two_ranks_with_unequal_shares_score_as_one():
    import my_scoring

    launch = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node=2"]
    together = json.loads(process(*launch, "-m", "my_scoring").out)
    assert together == pytest.approx(my_scoring.scores(0, 1))


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="2 outputs and 1 targets"):
        ReconstructionScores().update([torch.ones(4, 3)] * 2, [torch.ones(4, 3)])
    (metric := GenerationScores()).update(torch.rand(2, 9, 3), real=True)
    with pytest.raises(ValueError, match="0 samples"):
        metric.compute()


def test_the_sums_stay_wide_when_a_module_is_cast():
    metric = torch.nn.ModuleList([ReconstructionScores(0.05, scores="fscore")]).to(torch.bfloat16)[0]
    for cloud in torch.rand(300, 4, 3):
        metric.update(cloud, cloud)
    assert plain(metric.compute()) == {"fscore": 1}


def test_thresholds_stay_apart_in_a_collection_and_in_one_metric():
    both = MetricCollection({"a": ReconstructionScores(0.01), "b": ReconstructionScores([0.02, 0.01])})
    target = unit(1, 64, 3)
    both.update(0.1 * target, target)
    both.reset()
    both.update(1.015 * target, target)
    found = plain(both.compute())
    assert (found["a_fscore"], found["b_fscore"], found["b_fscore@0.01"]) == (0, 1, 0)


def test_normals_are_no_coordinates_and_give_their_consistency():
    points = unit(50, 3)
    tilted = torch.nn.functional.normalize(points + torch.linalg.cross(points, unit(50, 3)).renorm(2, 0, 1e-3) * 1e3)
    for found in (
        ReconstructionScores().each(points, points, points, -tilted),
        ReconstructionScores().each(torch.cat([points, points], 1), torch.cat([points, tilted], 1)),
    ):
        assert float(found["cd_l1"]) == 0 and float(found["normal_consistency"]) == pytest.approx(0.5**0.5, rel=1e-3)


def test_what_a_device_works_out_gives_the_same_scores():
    x, y = torch.rand(2, 2, 40, 3)
    metric = ReconstructionScores(0.2)
    outputs, targets = ([Shape(cloud) for cloud in batch.numpy()] for batch in (x, y))
    ways = _ways_on_device(x, y, outputs, targets)[1]
    with_ways, without = (metric._score(outputs[1], targets[1], metric.names, known) for known in (ways, None))
    assert with_ways == pytest.approx(without, rel=1e-5)


@pytest.mark.parametrize("threshold", [None, 0.05])
@pytest.mark.parametrize("sizes", [(2.8, 3.0, 3.5), (3.1, 3.5, 40), (0.1, 0.2, 1), (1, 5)])
def test_the_metric_gives_what_score_gives_at_any_size(sizes, threshold):
    targets = unit(len(sizes), 300, 3).double() * torch.tensor(sizes)[:, None, None] / 2
    outputs = targets + 0.01 * torch.randn_like(targets)
    metric = ReconstructionScores(threshold)
    for output, target in zip(outputs, targets):
        metric.update(output, target)
    expected = score(outputs, targets, fscore_threshold=threshold)
    has_threshold = bool(threshold or 0.32 < np.median(sizes) < 3.2)
    assert {"fscore" in expected, "dcd" in expected, "recall" in expected} == {has_threshold}
    assert has_threshold or "fscore_threshold" in expected["left_out"]["fscore"]
    assert plain(metric.compute()) == pytest.approx({name: expected[name] for name in SCORES if name in expected})
    assert metric.each(outputs, targets).keys() == metric.compute().keys()
