"""Every solver and its certificate, on the inputs that strain float64: against SciPy and POT."""

import numpy as np
import ot
import pytest
import scipy.sparse
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from support import make_clouds

from bosw_lightning import optimal_transport, solve_transport
from bosw_lightning.core.transport import solve
from bosw_lightning.core.transport.certificate import Certificate, FailedCheck
from bosw_lightning.core.transport.point_costs import Cloud, StoredCosts
from bosw_lightning.core.transport.problem import Problem
from bosw_lightning.core.transport.solution import Arcs


def assignment_cost(costs):
    return costs[linear_sum_assignment(costs)].mean()


@pytest.mark.parametrize("seed", range(30))
def test_a_far_point_in_both_clouds_hides_no_dear_plan(seed):
    rng = np.random.default_rng(seed)
    n, dim, p = rng.choice([40, 150, 400]), rng.choice([2, 3, 12, 60]), rng.choice([1, 1.5, 2, 3])
    x, y = rng.random((2, n, dim))
    true = (assignment_cost(cdist(x, y) ** p) * n / (n + 1)) ** (1 / p)
    far = np.full((1, dim), 10.0 ** rng.choice([4, 8, 15, 20]))
    for tolerance in (0, 1e-3):
        plan = optimal_transport(np.r_[far, x], np.r_[y, far], p=p, tolerance=tolerance)
        assert plan.lower_bound <= true * (1 + 1e-12) and true * (1 - 1e-12) <= plan.distance
        assert plan.distance <= true * (1 + tolerance + 1e-8)


@pytest.mark.parametrize("seed", range(12))
def test_one_huge_cost_spoils_no_other_part_of_the_plan(seed):
    rng = np.random.default_rng(seed)
    n = rng.choice([12, 60, 150])
    costs = rng.random((n, n))
    if seed % 2:
        costs[0, 0] = -(10.0 ** rng.choice([9, 12, 15]))
        rest = np.s_[1:, 1:]
    else:
        costs[rng.random((n, n)) < 0.2] = 10.0 ** rng.choice([9, 12, 30])
        rest = np.s_[:, :]
    spent = (solve_transport(costs).dense() * costs)[rest].sum()
    assert spent == pytest.approx(assignment_cost(costs[rest]) * len(costs[rest]) / n, rel=1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_the_gradient_to_an_empty_bin_is_the_slope_of_filling_it(seed):
    rng = np.random.default_rng(seed)
    costs = cdist(*rng.random((2, 9, 2)))
    a, b = rng.random((2, 9)) * [np.arange(9) % 3 > 0, np.arange(9) % 4 > 0]

    def by_pot(a, b):
        return ot.emd2(a / a.sum(), b / b.sum(), costs)

    weights = [torch.tensor(each, requires_grad=True) for each in (a, b)]
    gradients = torch.autograd.grad(solve_transport(torch.tensor(costs), *weights).distance, weights)
    steps = 1e-7 * np.eye(9)
    slopes = [[by_pot(a + step, b) for step in steps], [by_pot(a, b + step) for step in steps]]
    np.testing.assert_allclose(gradients, (np.array(slopes) - by_pot(a, b)) / 1e-7, atol=1e-5)


@pytest.mark.parametrize(
    "costs", [scipy.sparse.eye_array(3), scipy.sparse.csr_matrix(np.eye(3)), torch.eye(3).to_sparse()]
)
def test_a_sparse_matrix_is_refused_as_such(costs):
    with pytest.raises(ValueError, match="sparse"):
        solve_transport(costs)


def test_the_check_refuses_wrong_masses_and_a_bound_above_the_cost():
    x = np.array([[0.0, 0], [5, 0]])
    certificate = Certificate(StoredCosts.between(x, x + [0, 1], 1.0, 20.0), np.ones(2), np.ones(2))
    certificate.scan(np.zeros(2))
    straight = Arcs(np.arange(2), np.arange(2), np.full(2, 0.5))
    assert certificate.check(straight).lower_bound == pytest.approx(1)
    with pytest.raises(FailedCheck, match="masses"):
        certificate.check(straight._replace(mass=np.array([0.6, 0.4])))
    certificate.potentials.f[:] *= 1.01
    certificate.lower_bound *= 1.01
    with pytest.raises(FailedCheck, match="under its bound"):
        certificate.check(straight)


def hard_clouds(kind, n, m, dim, rng):
    x, y = rng.random((n, dim)), rng.standard_normal((m, dim))
    if kind == "near repeats":
        return x[rng.integers(20, size=n)] + 1e-7 * rng.random((n, dim)), y
    if kind == "a line":
        return np.linspace(np.zeros(dim), 1, n), np.linspace(np.zeros(dim), 1, m) + 0.3
    return ((9 * x).round(), (3 * y).round()) if kind == "grids" else (1e6 * x + 1e9, 1e6 * y + 1e9)


@pytest.mark.parametrize("seed", range(32))
def test_cost_scaling_agrees_with_pot(seed, monkeypatch):
    """The solver of large problems, on small ones."""
    monkeypatch.setattr(solve, "methods_for", lambda *_: [solve.Method.COST_SCALING])
    rng = np.random.default_rng(seed)
    n, m = (450, 450) if seed % 3 == 0 else rng.choice([70, 300, 700], 2)
    dim, p, mass = rng.choice([2, 3, 6, 20]), rng.choice([1, 2, 2.5]), 0.6 if seed % 5 == 1 else 1
    x, y = hard_clouds(["plain", "near repeats", "a line", "grids"][seed % 4], n, m, dim, rng)
    a, b = (10 ** rng.uniform(-10 * (seed % 3 == 1), 0, size) for size in (n, m))
    costs = cdist(x, y) ** p
    shares = a / a.sum(), b / b.sum(), costs / costs.max()
    true = (ot.emd2(*shares) if mass == 1 else ot.partial.partial_wasserstein2(*shares, m=mass) / mass) * costs.max()
    plan = optimal_transport(x, y, p=p, x_weights=a, y_weights=b, mass=mass)
    assert plan.lower_bound**p <= true * (1 + 1e-7) and plan.distance <= 1.001 * plan.lower_bound
    assert (plan.dense() * costs).sum() / mass == pytest.approx(plan.distance**p, rel=1e-7)
    assert (plan.dense().sum(1) <= shares[0] + 1e-12).all() and plan.mass.sum() == pytest.approx(mass)
    assert len(plan.mass) == n if seed % 3 == 0 and mass == 1 else len(plan.mass) < n + m


@pytest.mark.parametrize("mass", [1, 0.6])
def test_cost_scaling_ends_beside_a_far_point_in_many_dimensions(mass, monkeypatch):
    x, y = np.random.default_rng(0).standard_normal((2, 900, 8))
    x[0] = y[0] = 1e6
    true = optimal_transport(x, y, p=2, tolerance=0, mass=mass).distance
    monkeypatch.setattr(solve, "methods_for", lambda *_: [solve.Method.COST_SCALING])
    assert true <= optimal_transport(x, y, p=2, tolerance=0.05, mass=mass).distance <= 1.05 * true


def test_a_large_matching_is_one_to_one_and_a_shift_has_its_closed_form():
    x = np.random.default_rng(0).random((12_000, 3))
    plan = optimal_transport(x, x[::-1] + [0.3, 0.4, 0], p=2)
    assert plan.lower_bound <= 0.5 * (1 + 1e-12) and plan.distance == pytest.approx(0.5, rel=1e-3)
    assert sorted(plan.rows) == sorted(plan.columns) == list(range(len(x)))


def test_a_cutoff_that_is_within_rounding_of_a_coarse_bound_does_not_end_the_search():
    x, y = make_clouds(2, 600).astype(float)
    problem = Problem(Cloud(x), Cloud(y), np.ones(600), np.ones(600))
    early = solve.solve(problem, 1e-3, cutoff=1e-6)
    assert not len(early.arcs.rows)
    solution = solve.solve(problem, 1e-3, cutoff=early.lower_bound)
    assert early.lower_bound < solution.lower_bound <= cdist(x, y)[linear_sum_assignment(cdist(x, y))].mean()
