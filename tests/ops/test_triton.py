"""The GPU kernel: on a GPU if there is one, and otherwise in Triton's interpreter. And how it earns its place."""

import json
import os
import sys
import time
import types

import pytest
import torch
from support import BOSW, ROOT, SMALL, bosw, process, summary

from bosw_lightning.diagnosis.recipes import validate_task
from bosw_lightning.diagnosis.report import Worker
from bosw_lightning.nn.ops.backends import choice
from bosw_lightning.nn.ops.backends.torch import slices as torch_backend
from bosw_lightning.nn.ops.backends.trial import sample

pytest.importorskip("triton", reason="Triton exists only for Linux")
INTERPRETED = {"BOSW_BACKEND": "triton", "TRITON_INTERPRET": "1"}


def test_values_and_gradients_agree_with_float64_and_stay_within_their_buffers():
    env = os.environ | ({"BOSW_BACKEND": "triton"} if torch.cuda.is_available() else INTERPRETED)
    assert "are right" in process(sys.executable, "-m", "triton_checks", env=env).out


def test_it_compiles_for_a100_and_h100():
    rows = json.loads(process(sys.executable, ROOT / "benchmarks/kernel.py", "--points=100", "--json").out)
    assert {row["target"] for row in rows} == {"sm_80", "sm_90"}
    assert len({row["kernel"] for row in rows}) == 4 and not any(row["spilled bytes"] for row in rows)


def test_a_run_through_the_interpreter_ends_where_a_cpu_run_does():
    train = ["train", "--task=flow", *SMALL["flow"], "--selector.name=axial", "--selector.n_projections=4"]
    train.append("--data.n_points=16")
    process(*BOSW, *train, "--run_dir=triton", env=os.environ | INTERPRETED)
    bosw(*train, "--run_dir=numba")
    assert summary("triton")["backend"] == "triton"
    assert summary("triton")["metrics"] == pytest.approx(summary("numba")["metrics"], rel=1e-4)


# torchmetrics asks for a package's version before it imports it, so pip's record of it must be hidden too.
HIDE_PACKAGES = """
import importlib.metadata, sys

sys.modules.update(dict.fromkeys({hidden}))
version = importlib.metadata.version
importlib.metadata.version = lambda name: version("not-installed" if name in {hidden} else name)
"""


def test_the_check_of_a_gpu_rehearses_on_a_bare_node(tmp_path):
    """Python runs sitecustomize in every process, so the script's worker lacks these packages too."""
    hidden = "platformdirs lzf ot jsonargparse trimesh laspy wandb sklearn charset_normalizer".split()
    hidden += "PIL matplotlib threadpoolctl joblib docstring_parser".split()
    (tmp_path / "sitecustomize.py").write_text(HIDE_PACKAGES.format(hidden=hidden))
    env = os.environ | {"PYTHONPATH": str(tmp_path)}
    process(sys.executable, ROOT / "deploy/check_gpu.py", "--device=cpu", env=env)
    report = (tmp_path / "gpu_report.md").read_text()
    assert report.count("| right |") == 8 and report.count("| triton |") == 4 and "All checks passed" in report


def test_a_check_that_crashes_or_raises_does_not_end_the_others():
    worker = Worker()
    assert [worker.run("crash", os._exit, 1), worker.run("raise", int, "x"), worker.run("fine", int, "7")] == [
        None,
        None,
        7,
    ]
    assert "terminated abruptly" in worker.faults["crash"] and "invalid literal" in worker.faults["raise"]
    worker.stop()


def test_the_machine_check_validates_a_classifier_on_two_devices():
    assert 0 <= validate_task("classifier", torch.device("cpu"), 2) <= 1


def test_a_step_of_the_best_recipe_has_few_launches_and_never_waits():
    counts = json.loads(process(sys.executable, ROOT / "benchmarks/launches.py", "--json").out)
    assert 100 < counts["launches a step"] <= 400 and counts["reads in a logged step"] > 0
    assert counts["reads between logged steps"] == counts["copies between logged steps"] == 0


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
    stand_in.programs_of = lambda _: (solve,)
    monkeypatch.setattr(choice, "module_of", lambda name, part: torch_backend if name == "torch" else stand_in)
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
