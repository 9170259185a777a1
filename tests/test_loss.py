import copy
import io
import sys

import pytest
import torch
from my_selectors import Mine, Remembers
from support import process

from bosw_lightning import SlicedWassersteinLoss, slice_costs, sliced_wasserstein
from bosw_lightning.core.sphere.randomise import Draws
from bosw_lightning.nn.directions import NAMES, build_selector, directions_for, selection
from bosw_lightning.nn.directions.ahead import DirectionsAhead

FIXED = ["gqsw", "eqsw", "sqsw", "dqsw", "cqsw", "bosw", "abosw"]


def changes(loss, steps):
    """The calls at which the directions differ from those of the call before."""
    x, y, seen = torch.randn(20, 3), torch.randn(15, 3), []
    for step in steps:
        loss(x, y, step=step)
        seen.append(loss.directions.clone())
    return [at for at in range(1, len(seen)) if not torch.equal(seen[at], seen[at - 1])]


@pytest.mark.parametrize("name", NAMES)
def test_the_steps_on_which_directions_change(name):
    expected = [] if name in FIXED else [25, 50] if name == "rbosw" else list(range(1, 52))
    assert changes(SlicedWassersteinLoss(name, 8), [None] * 52) == expected


def test_arbosw_read_literally_changes_only_at_restarts():
    assert changes(SlicedWassersteinLoss("arbosw", 8, rotate=False, refresh_every=3), [None] * 8) == [3, 6]


def test_calls_that_share_a_step_share_their_directions():
    assert changes(SlicedWassersteinLoss("sw", 8), [0, 0, 1, 1, 1, 7]) == [2, 5]
    assert changes(SlicedWassersteinLoss("rbosw", 8, refresh_every=2), [0, 0, 10, 10, 20, 20]) == [4]


@pytest.mark.parametrize("name, shape", [("rcqsw", (4, 8, 3)), ("abosw", (8, 3))])
@pytest.mark.parametrize("reduction", ["none", "mean", "sum"])
def test_the_value_is_the_distance_on_the_directions_shown(name, shape, reduction):
    x, y, loss = torch.randn(4, 20, 3), torch.randn(4, 15, 3), SlicedWassersteinLoss(name, 8, 3.0, reduction=reduction)
    value, each = loss(x, y), sliced_wasserstein(x, y, loss.directions, 3.0)
    assert loss.directions.shape == shape
    torch.testing.assert_close(value, each if reduction == "none" else getattr(each, reduction)())


@pytest.mark.parametrize("name", ["sw", "bosw", "focus"])
def test_a_padded_batch_equals_a_loop_and_its_padding_gets_no_gradient(name):
    lengths = torch.tensor([20, 1, 13]), torch.tensor([7, 15, 13])
    x, y = torch.randn(3, 20, 3), torch.randn(3, 15, 3)
    for cloud, sizes in zip((x, y), lengths):
        cloud[torch.arange(cloud.shape[1]) >= sizes[:, None]] = torch.nan
        cloud.requires_grad_()
    loss = SlicedWassersteinLoss(name, 8, reduction="none")
    values = loss(x, y, x_lengths=lengths[0], y_lengths=lengths[1])
    directions = loss.directions.expand(3, 8, 3)
    looped = torch.stack([sliced_wasserstein(a[:n], b[:m], d) for a, b, n, m, d in zip(x, y, *lengths, directions)])
    torch.testing.assert_close(*((v, *torch.autograd.grad(v.sum(), (x, y))) for v in (values, looped)))


@pytest.mark.parametrize("name", [*NAMES, "my_selectors.Remembers"])
def test_a_loss_goes_on_from_its_state_exactly(name):
    pairs, options = torch.randn(7, 2, 2, 12, 3), {"refresh_every": 3} if name in ("rbosw", "arbosw") else {}
    first, second = (SlicedWassersteinLoss(name, 8, **options) for _ in range(2))
    for pair in pairs[:4]:
        first(*pair)
    torch.save(first.state_dict(), stored := io.BytesIO())
    second.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    assert [first(*pair) for pair in pairs[4:]] == [second(*pair) for pair in pairs[4:]]


def test_eval_mode_is_fixed_unbiased_and_changes_no_state():
    x, loss = torch.randn(50, 3), SlicedWassersteinLoss("rbosw", 100, refresh_every=1)
    y = x + torch.tensor([3.0, 0, 0])
    biased, untouched = loss(x, y), copy.deepcopy(loss)
    assert loss.eval()(x, y) == loss(x, y) == pytest.approx(3**0.5, rel=1e-3)
    assert biased > 1.1 * 3**0.5
    assert loss.train()(x, y) == untouched(x, y)


def test_the_global_generator_is_neither_used_nor_moved():
    x, y, values = torch.randn(20, 3), torch.randn(20, 3), []
    for global_seed, seed in ((1, 0), (2, 0), (1, 1)):
        state = torch.manual_seed(global_seed).get_state()
        values.append(SlicedWassersteinLoss("arbosw", 8, seed=seed)(x, y))
        assert torch.equal(state, torch.get_rng_state())
    assert values[0] == values[1] != values[2]


def test_a_users_selector_sees_the_mean_cost_of_the_batch():
    x, y, selector = torch.randn(4, 20, 3), torch.randn(4, 15, 3), Remembers()
    loss = SlicedWassersteinLoss(selector, 8)
    loss(x, y)
    torch.testing.assert_close(selector.seen, [slice_costs(x, y, loss.directions).mean(0)])
    by_path = SlicedWassersteinLoss("my_selectors.Mine", 8, oversample=2)
    assert by_path(x, y) == SlicedWassersteinLoss(Mine(2), 8)(x, y)


def test_focus_leans_towards_the_cost_and_stops_as_it_falls():
    x, shift, loss = torch.randn(30, 3), torch.tensor([1.0, 0, 0]), SlicedWassersteinLoss("focus", 60)
    leans = []
    for size in (1, 1, 0.01, 0.01):
        loss(x, x + size * shift)
        leans.append(loss.directions[:, 0].square().mean().item())
    assert leans[1] > 0.9 and [leans[0], leans[3]] == pytest.approx([1 / 3, 1 / 3], abs=0.01)


@pytest.mark.parametrize("name", ["sw", "cqsw", "rcqsw", "axial", "orthonormal"])
@pytest.mark.parametrize("padded", [False, True])
def test_a_step_on_a_device_reads_nothing_back(name, padded):
    """The meta device holds no values, so any read fails, and so does mixing with a CPU tensor."""
    x, y = torch.empty(4, 20, 3, device="meta", requires_grad=True), torch.empty(4, 20, 3, device="meta")
    lengths = torch.empty(4, dtype=torch.int64, device="meta") if padded else None
    SlicedWassersteinLoss(name, 8)(x, y, x_lengths=lengths).backward()
    assert x.grad.shape == x.shape and x.grad.is_meta


@pytest.mark.parametrize("name", ["abosw", "arbosw"])
def test_between_refreshes_a_bo_step_reads_nothing_back(name):
    loss = SlicedWassersteinLoss(name, 8)
    loss(torch.randn(4, 20, 3), torch.randn(4, 20, 3))
    assert loss(*torch.empty(2, 4, 20, 3, device="meta")).is_meta


def test_directions_stay_in_float32_when_the_module_is_cast():
    loss = SlicedWassersteinLoss("abosw", 8).bfloat16()
    assert loss(*torch.randn(2, 20, 3).bfloat16()).dtype == loss.directions.dtype == torch.float32


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"selector": "abosww"}, "Did you mean 'abosw'"),
        ({"n_projections": 0}, "n_projections"),
        ({"reduction": "avg"}, "reduction"),
        ({"betta": 1}, "Did you mean 'beta'"),
        ({"selector": "abosw", "acquisition": "pi"}, "acquisition"),
        ({"selector": "nowhere.Mine"}, "cannot load"),
        ({"selector": "pathlib.Path"}, "not a selector"),
        ({"selector": "my_selectors.Mine", "size": 1}, "do not fit"),
        ({"selector": "my_selectors.WrongShape"}, "WrongShape.select must return"),
    ],
)
def test_bad_options_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        SlicedWassersteinLoss(**arguments)(torch.ones(4, 3), torch.ones(4, 3))


def test_the_loss_needs_no_lightning_wandb_pot_or_numba():
    code = """
import sys, torch
sys.modules.update(dict.fromkeys(["lightning", "wandb", "ot", "numba"]))  # importing any of them now fails
from bosw_lightning import SlicedWassersteinLoss
x = torch.rand(20, 3)
print(round(SlicedWassersteinLoss("orthonormal", 3)(x, x + 1).item(), 4))
"""
    assert process(sys.executable, "-c", code).out.strip() == "1.0"


@pytest.mark.parametrize("name, dim", [("axial", 3), ("arbosw", 12), ("rgqsw", 3), ("orthonormal", 3)])
def test_directions_made_ahead_for_a_device_are_those_of_a_cpu(name, dim):
    selector, ahead = build_selector(name), DirectionsAhead()
    selected = selection(selector, lambda directions: directions[:, 0] ** 2, 8, dim, 0)
    for step in (0, 1, 63, 64, 5):
        found = ahead.at(selector, selected, lambda step: Draws((7, step), 90, 1, 2), step, torch.empty(0))
        torch.testing.assert_close(found, directions_for(selector, selected, Draws((7, step), 90, 1, 2)).float())
