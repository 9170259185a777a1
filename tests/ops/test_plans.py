"""Plans for any problem: against POT, linear programming and finite differences."""

import _thread
import bisect
import os
import pickle
import signal
import threading

import numba
import numpy as np
import ot
import pytest
import torch
from numba.core import event
from scipy.optimize import linear_sum_assignment, linprog
from scipy.spatial.distance import cdist
from support import make_clouds

from bosw_lightning import earth_movers_distance, optimal_matching, optimal_transport, solve_transport
from bosw_lightning.core.kernels.lengths import largest_size


def require_valid(plan, costs, a, b, mass=1.0):
    a, b, dense = a / a.sum(), b / b.sum(), plan.dense()
    assert dense.min() >= 0 and dense.sum() == pytest.approx(mass, abs=1e-11) and len(plan.mass) < len(a) + len(b)
    assert (dense.sum(1) <= a * (1 + 1e-6) + 1e-13).all() and (dense.sum(0) <= b * (1 + 1e-6) + 1e-13).all()
    f, g = plan.potentials
    assert (f[:, None] + g <= costs + 1e-9 * np.abs(costs[np.isfinite(costs)]).max()).all()
    return a @ f + b @ g


def weights_of(kind, count, rng):
    kinds = {
        "even": np.ones(count),
        "random": rng.random(count),
        "wide": 10 ** rng.uniform(-10, 0, count),
        "zeros": np.append(rng.integers(3, size=count - 1), 1.0),
    }
    return kinds[kind]


@pytest.mark.parametrize("seed", range(int(os.environ.get("PLAN_SEEDS", 60))))
def test_points_agree_with_pot(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.choice([1, 5, 33, 130, 400], 2)
    dim, p = rng.choice([1, 2, 3, 9, 300]), rng.choice([1, 2, 3.5])
    x, y = rng.standard_normal((n, dim)), rng.standard_normal((m, dim)) + rng.choice([0, 3])
    if seed % 3 == 0:
        x, y = x.round(), y.round()
    if seed % 7 == 0:
        x[: n // 2] = 0
    kind = rng.choice(["even", "random", "wide", "zeros"])
    a, b = weights_of(kind, n, rng), weights_of(kind, m, rng)
    costs = cdist(x, y) ** p
    true = ot.emd2(a / a.sum(), b / b.sum(), costs, numItermax=10**8) ** (1 / p)
    for tolerance in (0, 0.01):
        plan = optimal_transport(x + 1000, y + 1000, p=p, tolerance=tolerance, x_weights=a, y_weights=b)
        dual = require_valid(plan, costs, a, b)
        assert plan.distance == pytest.approx((plan.dense() * costs).sum() ** (1 / p), rel=1e-9)
        assert plan.lower_bound <= true * (1 + 1e-7) and plan.distance <= (1 + tolerance + 1e-8) * plan.lower_bound
        assert plan.lower_bound**p * (1 - 1e-6) <= dual + 1e-12


@pytest.mark.parametrize("seed", range(int(os.environ.get("PLAN_SEEDS", 24))))
def test_matrices_with_negative_and_forbidden_costs_agree_with_linear_programming(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.choice([3, 20, 90], 2)
    costs = rng.standard_normal((n, m)).round(seed % 2 * 9) + rng.choice([0, 9])
    is_allowed = rng.random((n, m)) > rng.choice([0, 0.3, 0.85])
    a, b, mass = weights_of("zeros", n, rng), rng.random(m), rng.choice([1, 1, 0.4])
    rows, columns = is_allowed.nonzero()
    sums = np.r_[rows == np.arange(n)[:, None], columns == np.arange(m)[:, None]]
    limits = np.r_[a / a.sum(), b / b.sum()]
    best = len(rows) and linprog(costs[is_allowed], sums, limits, np.ones((1, len(rows))), [mass])
    costs[~is_allowed] = np.inf
    if not best or not best.success:
        with pytest.raises(ValueError, match="no plan"):
            solve_transport(costs, a, b, mass=mass)
        return
    plan = solve_transport(costs, a, b, mass=mass)
    require_valid(plan, costs, a, b, mass)
    assert [plan.distance, plan.lower_bound] == pytest.approx([best.fun] * 2, abs=1e-7)


@pytest.mark.parametrize("n, m, dim", [(300, 200, 3), (20, 400, 1), (150, 150, 40)])
def test_a_partial_plan_agrees_with_pot(n, m, dim):
    x, y = np.random.default_rng(0).random((n, dim)), np.random.default_rng(1).random((m, dim)) + 0.3
    cost = ot.partial.partial_wasserstein2(np.full(n, 1 / n), np.full(m, 1 / m), cdist(x, y) ** 2, m=0.6)
    plan = optimal_transport(x, y, p=2, tolerance=0, mass=0.6)
    assert plan.distance == pytest.approx((cost / 0.6) ** 0.5) and plan.mass.sum() == pytest.approx(0.6)


def test_five_points_against_thousands_and_far_points():
    rng = np.random.default_rng(0)
    x, y = rng.random((5, 3)), rng.random((3000, 3))
    for first, second in ((x, y), (y, x)):
        assert optimal_transport(first, second, tolerance=0).distance == pytest.approx(ot.emd2([], [], cdist(x, y)))
    near = ot.emd2([], [], cdist(y[:200], y[200:300]) ** 2)
    far = [np.r_[cloud, np.full((len(cloud) // 100, 3), 1e9)] for cloud in (y[:200], y[200:300])]
    assert optimal_transport(*far, p=2, tolerance=0).distance ** 2 == pytest.approx(near * 100 / 101)


@pytest.mark.parametrize("mass, m", [(1, 5), (0.7, 5), (0.7, 16)])
def test_gradients_equal_finite_differences(mass, m):
    x, y, a, b, costs = (torch.rand(shape).double().requires_grad_() for shape in ((7, 2), (m, 2), 7, m, (7, m)))

    def of_points(x, y, a, b):
        return optimal_transport(x, y, p=2, tolerance=0, x_weights=a, y_weights=b, mass=mass).distance

    assert torch.autograd.gradcheck(of_points, (x, y, a, b))
    assert torch.autograd.gradcheck(lambda *given: solve_transport(*given, mass=mass).distance, (costs - 0.5, a, b))
    assert torch.autograd.gradcheck(
        lambda a: earth_movers_distance(x, y, tolerance=0, x_weights=a), torch.stack([a, a**2])
    )


@pytest.mark.parametrize("kind", [np.array, torch.tensor])
def test_values_are_carried_to_where_each_point_goes(kind):
    plan = optimal_transport(kind([[0.0], [9], [5]]), kind([[0.0], [1], [9], [10]]), x_weights=kind([1.0, 1, 0]))
    carried = plan.carry(kind([[1.0, 0], [3, 0], [0, 5], [0, 7]]))
    assert type(carried) is type(plan.dense()) is type(plan.potentials[0]) is type(kind([]))
    np.testing.assert_allclose(carried, [[2, 0], [0, 6], [np.nan, np.nan]])


def test_repeated_points_still_match_one_to_one():
    x, y = np.random.default_rng(0).random((2, 300, 3))
    x[:150] = 0
    found = optimal_matching(x, y, tolerance=0)
    assert sorted(found.indices.tolist()) == list(range(300))
    assert float(found.distance) == pytest.approx(ot.emd2([], [], cdist(x, y)))


@pytest.mark.parametrize("p, m", [(200, 256), (400, 256), (400, 128), (10_000, 256)])
def test_a_high_power_comes_close_to_the_longest_pair_that_any_plan_needs(p, m):
    x, y = make_clouds(2, 256).astype(float)
    distances = cdist(x, np.resize(y[:m], (256, 3)))
    lengths = np.sort(distances, None)

    def suffices(length):
        return not (distances > length)[linear_sum_assignment(distances > length)].any()

    longest = lengths[bisect.bisect_left(lengths, True, key=suffices)]
    assert longest * 256 ** (-1 / p) <= optimal_transport(x, y[:m], p=p).distance <= longest * 1.001


@pytest.mark.parametrize("m", [50_000, 30_000])
def test_ctrl_c_ends_a_long_solve(m):
    rng = np.random.default_rng(0)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
    timer = threading.Timer(0.5, _thread.interrupt_main)
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            optimal_transport(rng.random((50_000, 3)), rng.standard_normal((m, 3)), tolerance=0)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, before)


def test_ctrl_c_waits_for_a_kernel_that_is_being_compiled():
    class Press(event.Listener):
        def on_start(self, _):
            signal.raise_signal(signal.SIGINT)

        def on_end(self, _):
            pass

    kernel = numba.njit(largest_size.py_func)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), event.install_listener("numba:run_pass", Press()):
            kernel(np.ones((2, 3)))
        assert kernel.signatures and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: optimal_transport([[np.nan]], [[0.0]]), "NaN"),
        (lambda: optimal_transport([[0.0]], [[0.0, 1]]), "coordinates"),
        (lambda: optimal_transport([[0.0]], [[0.0]], mass=0), "mass must"),
        (lambda: optimal_transport([[0.0]], [[0.0]], x_weights=[-1]), "not negative"),
        (lambda: optimal_transport([[0.0]], [[0.0]], y_weights=[1, 1]), "y_weights has shape"),
        (lambda: optimal_transport([[0.0]], [[0.0]]).carry([1, 2]), "a row for each"),
        (lambda: solve_transport([[-np.inf]]), "minus infinity"),
        (lambda: solve_transport([1.0, 2]), "matrix"),
        (lambda: solve_transport([["a"]]), "real numbers"),
    ],
)
def test_bad_input_is_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize("offset", [-1e9, 1e9])
def test_a_constant_in_the_costs_changes_no_plan(offset):
    costs = np.random.default_rng(0).random((150, 120)) + offset
    plan = solve_transport(costs)
    assert (plan.dense() * (costs - offset)).sum() == pytest.approx(ot.emd2([], [], costs - offset), rel=1e-9)


def test_the_costs_of_a_point_of_no_weight_change_nothing():
    costs = np.random.default_rng(0).random((100, 80))
    costs[0] = -1e18
    plan = solve_transport(costs, np.arange(100) > 0)
    assert plan.distance == pytest.approx(ot.emd2([], [], costs[1:]), rel=1e-9)


@pytest.mark.parametrize("dim", [3, 900])
def test_a_plan_outlives_its_input_and_can_go_to_another_process(dim):
    x, y = np.random.default_rng(0).random((2, 90, dim))
    costs = cdist(x, y)
    changed = costs.copy()
    plans = optimal_transport(x, y, tolerance=0), solve_transport(changed), optimal_transport(torch.from_numpy(x), y)
    x += 5
    changed *= 3
    for plan in plans:
        f, g = map(np.asarray, pickle.loads(pickle.dumps(plan)).potentials)
        assert (f[:, None] + g <= costs + 1e-12).all()
        assert f.mean() + g.mean() == pytest.approx(ot.emd2([], [], costs), rel=1e-3)
