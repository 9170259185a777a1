"""The GPU kernel: on a GPU if there is one, and otherwise in Triton's interpreter. And how it earns its place."""

import json
import os
import sys
import time
import types

import pytest
import torch
from support import BOSW, ROOT, SMALL, bosw, process, summary

from bosw_lightning.ops.backends import choice
from bosw_lightning.ops.backends import torch as torch_backend
from bosw_lightning.ops.backends.trial import sample

pytest.importorskip("triton", reason="Triton exists only for Linux")
INTERPRETED = {"BOSW_BACKEND": "triton", "TRITON_INTERPRET": "1"}


def test_values_and_gradients_agree_with_float64_and_stay_within_their_buffers():
    env = os.environ | ({"BOSW_BACKEND": "triton"} if torch.cuda.is_available() else INTERPRETED)
    assert "is right" in process(sys.executable, "-m", "triton_checks", env=env).out


def test_it_compiles_for_a100_and_h100():
    rows = json.loads(process(sys.executable, ROOT / "benchmarks/kernel.py", "--points=100", "--json").out)
    assert {row["target"] for row in rows} == {"sm_80", "sm_90"} and all(row["warp instructions"] > 100 for row in rows)


@pytest.mark.parametrize(
    "task",
    [
        ["--task=flow", *SMALL["flow"]],
        [*SMALL["ae"], "--data.batch_size=4", "--model.optimizer=sgd", "--trainer.limit_val_batches=2"],
    ],
    ids=["flow", "autoencoder"],
)
def test_a_run_through_the_interpreter_ends_where_a_cpu_run_does(task):
    train = ["train", *task, "--selector.name=axial", "--selector.n_projections=4", "--data.n_points=16"]
    process(*BOSW, *train, "--run_dir=triton", env=os.environ | INTERPRETED)
    bosw(*train, "--run_dir=numba")
    assert summary("triton")["backend"] == "triton"
    assert summary("triton")["metrics"] == pytest.approx(summary("numba")["metrics"], rel=1e-4)


def wrong(problem):
    found = torch_backend.solve(problem)
    return found._replace(x_gradient=1.01 * found.x_gradient)


def slow(problem):
    time.sleep(0.05)
    return torch_backend.solve(problem)


def broken(problem):
    raise RuntimeError("Failed to find C compiler")


@pytest.mark.parametrize("solve, cause", [(wrong, "off by"), (slow, "slower"), (broken, "C compiler")])
def test_a_kernel_that_fails_its_trial_is_named(solve, cause, monkeypatch):
    """No GPU can be made to fail, so a stand-in takes the kernel's place."""
    stand_in = types.SimpleNamespace(solve=solve, covers=lambda _: True, is_interpreted=lambda: False)
    stand_in.variant_of = lambda _: (solve,)
    monkeypatch.setattr(choice, "module_of", lambda name: stand_in)
    monkeypatch.setattr(choice, "sample", lambda device, *_: sample(device, 2, 9, 3))
    assert cause in choice._objection("triton", torch.device("cpu"), timed=True)


def test_falling_back_from_numba_gets_one_notice_and_a_wrong_request_an_error():
    code = "import sys, torch; sys.modules['numba'] = None\n"
    code += "from bosw_lightning import sliced_wasserstein as sw; x = torch.eye(3); sw(x, x), sw(x, x)"
    assert process(sys.executable, "-c", code).err.count("numba back end is not used") == 1
    assert (
        "BOSW_BACKEND is numba, but"
        in process(sys.executable, "-c", code, code=1, env=os.environ | {"BOSW_BACKEND": "numba"}).err
    )
