import json
import sys

import lightning
import pytest
import torch
from my_module import Mover, fit
from my_selectors import Remembers
from support import process

from bosw_lightning import SelectorCallback


def changes(seen):
    assert all(torch.equal(batch["first"], batch["second"]) for batch in seen)
    return [at for at in range(1, len(seen)) if not torch.equal(seen[at]["first"], seen[at - 1]["first"])]


@pytest.mark.parametrize(
    "options, trainer, expected",
    [
        ({"refresh_every": 3}, {}, [3, 6, 9]),
        ({"refresh_every": 2}, {"accumulate_grad_batches": 2}, [4, 8]),
        ({"refresh_every": 1, "refresh_unit": "epoch"}, {}, [4, 8]),
        ({"selector": "abosw"}, {}, []),
    ],
)
def test_directions_follow_optimiser_steps_and_epochs(options, trainer, expected):
    fit(module := Mover(**options), **trainer)
    assert changes(module.seen) == expected


def test_a_selector_learns_the_progress_and_observes_once_a_step():
    fit(Mover(selector := Remembers()), max_epochs=1)
    assert selector.progress == [0, 0.25, 0.5, 0.75] and len(selector.seen) == 4


@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true"])
def test_an_outside_module_trains_in_bf16_and_loads_strictly(precision):
    fit(module := Mover(refresh_every=3), precision=precision).save_checkpoint("mover.ckpt")
    assert module.seen[-1]["loss"] < 0.7 * module.seen[0]["loss"] and module.loss.directions.dtype == torch.float32
    loaded = Mover.load_from_checkpoint("mover.ckpt", strict=True, weights_only=True, refresh_every=3)
    assert torch.equal(loaded.loss.get_extra_state()["selected"].float(), module.loss.directions)


def test_an_outside_module_trains_alike_under_torch_compile():
    losses = []
    for wrap in (lambda module: module, lambda module: torch.compile(module, backend="aot_eager")):
        torch.manual_seed(0)
        fit(wrap(module := Mover(refresh_every=3)))
        losses.append([batch["loss"] for batch in module.seen])
    torch.testing.assert_close(*losses)
    assert changes(module.seen) == [3, 6, 9]


def test_two_ranks_choose_as_one_does_from_the_global_batch():
    process(sys.executable, "-m", "my_module", json.dumps({"devices": 2}))
    ranks = [torch.load(f"seen{rank}.pt") for rank in range(2)]
    torch.manual_seed(0)
    fit(alone := Mover(refresh_every=3))
    assert changes(ranks[1]) == [3, 6, 9]
    for first, second, whole in zip(*ranks, alone.seen, strict=True):
        assert torch.equal(first["first"], second["first"])
        assert torch.equal(first["random"], whole["random"][0::2]) and torch.equal(
            second["random"], whole["random"][1::2]
        )
    assert torch.equal(ranks[0][0]["first"], alone.seen[0]["first"])
    loaded = Mover.load_from_checkpoint("mover.ckpt", strict=True, weights_only=True)
    torch.testing.assert_close(loaded.layer.weight, alone.layer.weight, atol=1e-3, rtol=0)


def test_a_module_without_a_loss_is_told_so():
    with pytest.raises(ValueError, match="found no SlicedWassersteinLoss"):
        SelectorCallback().on_train_start(None, lightning.LightningModule())
