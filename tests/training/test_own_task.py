"""The task, the transform and the metric of docs/extending.md; and a task with loaders of its own."""

import sys
from pathlib import Path

import pytest
from support import BOSW, ROOT, SMALL, assert_same_run, bosw, callback, checkpoint, my_file_of, process, refusal

from bosw_lightning.training.csv_logger import read_rows

OWN = ["train", *SMALL["own"], "--trainer.max_steps=-1"]


@pytest.fixture
def train(clouds, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("my_file.py").write_text(my_file_of(ROOT / "docs/extending.md"))
    return [*OWN, "--task=my_file.Denoiser", f"--data.root={clouds}", "--data.transforms=[my_file.shift]"]


@pytest.mark.parametrize("ranks", [1, 2])
def test_it_resumes_bit_for_bit_after_sigterm(train, ranks):
    def run(*flags, code=0):
        if ranks == 1:
            bosw(*train, *flags, code=code)
        else:
            process(*BOSW, *train, "--config=ddp_cpu.yaml", *flags, code=code)

    run("--run_dir=whole")
    run("--run_dir=broken", callback("SignalAt", step=7, rank=ranks - 1), code=143)
    run("--run_dir=broken")
    assert_same_run("whole", "broken")
    scored = [row for row in read_rows(Path("whole/metrics.csv")) if "val/emd" in row]
    best = checkpoint("whole", "best.ckpt")
    assert (
        best["task"] == "my_file.Denoiser"
        and best["global_step"] == min(scored, key=lambda row: row["val/emd"])["step"]
    )


def test_its_arguments_are_flags_that_a_resume_compares(train):
    bosw(*train, "--run_dir=run", "--model.noise=0.2", "--trainer.max_steps=1")
    assert checkpoint("run")["hyper_parameters"]["noise"] == 0.2
    assert "model.noise was 0.2" in refusal(*train, "--run_dir=run")
    assert "Did you mean" in refusal(*train, "--model.noize=1")
    assert "a task of your own" in refusal("evaluate", "run")


def test_a_task_with_its_own_shuffled_loader_resumes_exactly():
    train = [*OWN, "--task=my_module.Regression"]
    bosw(*train, "--run_dir=whole")
    for code in (143, 0):
        bosw(*train, "--run_dir=broken", callback("SignalAt", step=6), code=code)
    assert_same_run("whole", "broken")


def test_a_callback_that_would_spoil_a_resume_is_refused(train):
    assert "Trainer of your own" in refusal(*train, '--trainer.callbacks=[{"class_path": "ModelCheckpoint"}]')
