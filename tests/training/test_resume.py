import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from support import BOSW, ROOT, TINY, assert_same_run, bosw, callback, checkpoint, process, refusal, summary

from bosw_lightning.training.csv_logger import read_rows


@pytest.fixture
def train(clouds):
    """Five steps to an epoch, and two epochs."""
    return ["train", *TINY, f"--data.root={clouds}"]


@pytest.fixture(autouse=True)
def _signals():
    before = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1)}
    yield
    for number, handler in before.items():
        signal.signal(number, handler)


@pytest.mark.parametrize(
    "name, step, flags",
    [
        ("abosw", 7, []),
        ("arbosw", 3, []),
        ("rcqsw", 7, []),
        ("rbosw", 5, []),
        ("focus", 1, ["--data.rotate=true", "--data.jitter=0.01", "--data.stretch=0.1"]),
        ("my_selectors.Remembers", 6, ["--model.optimizer=adam", "--model.schedule=cosine"]),
        ("rbosw", 4, ["--trainer.accumulate_grad_batches=2"]),
        ("rbosw", 3, ["--trainer.accumulate_grad_batches=2"]),
        ("sw", 7, ["--trainer.precision=bf16-mixed", "--trainer.log_every_n_steps=4"]),
        ("sw", 4, ["--trainer.val_check_interval=2"]),
        ("sw", 2, ["--trainer.limit_train_batches=3"]),
        (
            "axial",
            7,
            ["--model.encoder=patches", "--model.decoder=patches", "--model.loss=sliced_chamfer", "--data.crop=0.3"],
        ),
    ],
)
def test_a_run_stopped_by_sigterm_ends_as_an_unbroken_one(train, name, step, flags):
    train = [*train, f"--selector.name={name}", *flags]
    bosw(*train, "--run_dir=whole")
    broken = [*train, "--run_dir=broken", callback("SignalAt", step=step)]
    assert f"SIGTERM at step {step}" in bosw(*broken, code=143).err
    assert checkpoint("broken")["global_step"] == step and not summary("broken")["finished"]
    assert f"from step {step}" in bosw(*broken).err
    assert_same_run("whole", "broken")
    assert summary("whole") == summary("broken")


@pytest.mark.parametrize("name, code", [("SIGINT", 130), ("SIGUSR1", 128 + signal.SIGUSR1)])
def test_ctrl_c_and_slurms_warning_save_too(train, name, code):
    bosw(*train, "--run_dir=run", callback("SignalAt", step=3, name=name), code=code)
    assert [row["step"] for row in read_rows(Path("run/metrics.csv"))] == [1, 2, 3]
    assert checkpoint("run")["global_step"] == 3


def test_a_signal_to_the_whole_job_reaches_loader_workers_without_harm(train):
    bosw(*train, "--run_dir=whole")
    broken = [*train, "--run_dir=broken", "--data.num_workers=2", callback("SignalAt", step=7, group=True)]
    assert "Traceback" not in process(*BOSW, *broken, code=143, start_new_session=True).err
    bosw(*broken)
    assert_same_run("whole", "broken")


@pytest.mark.parametrize(
    "config, flags", [("flow_arbosw", ["--data.n_points=64"]), ("color_focus", ["--data.n_colors=64"])]
)
def test_a_flow_resumes_exactly(config, flags):
    flow = ["train", "--config", config, *flags, "--trainer.max_steps=60", "--wandb.mode=disabled"]
    bosw(*flow, "--run_dir=whole")
    for code in (143, 0):
        bosw(*flow, "--run_dir=broken", callback("SignalAt", step=33), code=code)
    assert_same_run("whole", "broken")
    np.testing.assert_array_equal(np.load("whole/final.npy"), np.load("broken/final.npy"))


def test_kills_lose_nothing():
    assert "Same weights: True" in process(sys.executable, ROOT / "benchmarks/kills.py", "--kills=2").out


def test_a_finished_run_stays_as_it_is_and_more_epochs_extend_it(train):
    bosw(*train, "--run_dir=run")
    before = {path: path.stat().st_mtime_ns for path in Path("run").rglob("*")}
    assert "has finished" in bosw(*train, "--run_dir=run").err
    assert before == {path: path.stat().st_mtime_ns for path in Path("run").rglob("*")}
    for folder in ("run", "whole"):
        bosw(*train, f"--run_dir={folder}", "--trainer.max_epochs=3", "--checkpoint.keep_epochs=[1,3]")
    assert_same_run("whole", "run")
    assert [checkpoint("whole", f"epoch_{epoch}.ckpt")["global_step"] for epoch in (1, 3)] == [5, 15]
    best = min((row for row in read_rows(Path("run/metrics.csv")) if "val/sw2" in row), key=lambda row: row["val/sw2"])
    assert checkpoint("run", "best.ckpt")["global_step"] == best["step"]


def test_only_settings_that_change_the_result_are_compared(train, clouds):
    train = [*train, "--selector.name=abosw"]
    bosw(*train, "--run_dir=run", "--trainer.max_epochs=1")
    for flag in (
        "--model.lr=0.5",
        "--selector.name=sw",
        "--selector.beta=2",
        "--seed_everything=1",
        "--data.batch_size=4",
        "--trainer.precision=bf16-mixed",
        "--trainer.gradient_clip_algorithm=value",
        "--model.loss=chamfer",
    ):
        assert f"{flag[2:].partition('=')[0]} was" in refusal(*train, "--run_dir=run", flag)
    np.save("other.npy", np.load(clouds) + 1e-3)
    assert "fingerprint" in refusal(*train, "--run_dir=run", "--data.root=other.npy")
    assert "evaluation_set was" in refusal(*train, "--run_dir=run", "--data.eval_up_axis=z")
    shutil.copy(clouds, "moved.npy")
    os.rename("run", "renamed")
    bosw(*train, "--run_dir=renamed", "--data.root=moved.npy", "--selector.name=ABOSW", "--selector.beta=0.7")
    assert summary("renamed")["step"] == 10


def test_a_setting_that_an_older_run_lacks_means_its_default(train):
    bosw(*train, "--run_dir=run", "--trainer.max_epochs=1")
    stored = checkpoint("run")
    for key in ("model.schedule", "data.jitter"):
        del stored["settings"][key]
    torch.save(stored, "run/checkpoints/last.ckpt")
    assert "data.jitter was 0.0" in refusal(*train, "--run_dir=run", "--data.jitter=0.1")
    bosw(*train, "--run_dir=run")


@pytest.mark.parametrize(
    "damage",
    [lambda data: data[: len(data) // 2], lambda data: b"", lambda data: data[:99_999] + b"!?" + data[100_001:]],
)
def test_a_damaged_checkpoint_falls_back_to_the_one_before(train, damage):
    bosw(*train, "--run_dir=whole")
    last = Path(shutil.copytree("whole", "run"), "checkpoints/last.ckpt")
    last.write_bytes(damage(last.read_bytes()))
    assert "Falling back to previous.ckpt, from step 5" in bosw(*train, "--run_dir=run").err
    assert_same_run("whole", "run")
    assert checkpoint("run", "previous.ckpt")["global_step"] == 5


def test_a_full_disk_is_an_error_that_leaves_the_old_checkpoint_whole(train):
    err = process(*BOSW, *train, "--run_dir=run", callback("FillDiskAt", step=7), code=2).err
    assert "cannot write run/checkpoints" in err and "Traceback" not in err
    assert checkpoint("run")["global_step"] == 5 and not list(Path("run").rglob("*.partial"))


@pytest.mark.parametrize("step", [7, 10])
def test_nan_stops_the_run_and_keeps_the_last_good_checkpoint(train, step):
    assert "step 5 is kept" in refusal(*train, "--run_dir=run", callback("SpoilAt", step=step))
    weights = checkpoint("run")["state_dict"].values()
    assert all(value.isfinite().all() for value in weights if isinstance(value, torch.Tensor))


def test_a_live_run_locks_its_folder_and_the_lock_dies_with_it(train):
    owner = subprocess.Popen([*BOSW, *train, "--run_dir=run", "--trainer.max_epochs=99999"], stderr=subprocess.DEVNULL)
    try:
        while not Path("run/checkpoints/last.ckpt").exists():
            assert owner.poll() is None
            time.sleep(0.05)
        assert "locked" in refusal(*train, "--run_dir=run")
    finally:
        owner.kill()
        owner.wait()
    bosw(*train, "--run_dir=run", f"--trainer.max_epochs={checkpoint('run')['epoch'] + 1}")
    assert summary("run")["finished"]


def test_a_folder_with_a_users_files_is_not_overwritten(train):
    Path("config.yaml").write_text("mine: 1")
    assert "would be overwritten" in refusal(*train, "--run_dir=.")
    assert Path("config.yaml").read_text() == "mine: 1"


class Trap:
    def __reduce__(self):
        return os.mkdir, ("sprung",)


@pytest.mark.parametrize("zipped", [True, False])
def test_a_pickled_object_is_refused(train, trained, zipped):
    shutil.copytree(trained, "run")
    torch.save(
        checkpoint("run") | {"extra": Trap()}, "run/checkpoints/last.ckpt", _use_new_zipfile_serialization=zipped
    )
    assert "pickled" in refusal(*train, "--run_dir=run") and "pickled" in refusal("evaluate", "run")
    assert not Path("sprung").exists()


def test_nothing_that_a_run_names_is_imported(train, monkeypatch):
    Path("planted.py").write_text("import os; os.mkdir('sprung')")
    monkeypatch.syspath_prepend(".")
    bosw(*train, "--run_dir=run", "--trainer.max_epochs=1")
    stored = checkpoint("run")
    stored["hyper_parameters"] = {"_instantiator": "planted.f", "loss": {"class_path": "planted.Mine"}}
    torch.save(stored, "run/checkpoints/last.ckpt")
    config = Path("run/config.yaml")
    config.write_text(config.read_text().replace("name: axial", "name: planted.Mine"))
    bosw(*train, "--run_dir=run")
    stored["settings"]["selector.name"] = "planted.Mine"
    torch.save(stored, "run/checkpoints/last.ckpt")
    assert "planted.Mine" in refusal(*train, "--run_dir=run")
    bosw("evaluate", "run")
    assert not Path("sprung").exists()


def test_a_checkpoint_of_a_newer_format_is_refused(trained):
    torch.save(checkpoint(trained) | {"format_version": 99}, "new.ckpt")
    assert "upgrade" in refusal("evaluate", "new.ckpt")


def test_a_run_that_is_out_of_time_is_unfinished_and_the_same_command_goes_on(train):
    bosw(*train, "--run_dir=whole")
    for step in (1, 2):
        assert f"max_time at step {step}" in bosw(*train, "--run_dir=run", "--trainer.max_time=00:00:00").err
        assert (summary("run")["finished"], summary("run")["step"]) == (False, step)
    bosw(*train, "--run_dir=run", "--trainer.max_time=00:01:00:00")
    assert_same_run("whole", "run")


def test_a_job_whose_folder_was_replaced_writes_nothing_more(train):
    assert "deleted, moved or replaced" in refusal(
        *train, "--run_dir=run", callback("ReplaceFolderAt", step=7, folder="run")
    )
    assert os.listdir("run") == [".lock"]


def test_a_resumed_run_keeps_its_back_end(train, monkeypatch):
    monkeypatch.setattr("bosw_lightning.nn.ops.backends.choice._chosen", {})
    monkeypatch.setenv("BOSW_BACKEND", "torch")
    bosw(*train, "--run_dir=run", "--trainer.max_epochs=1")
    monkeypatch.delenv("BOSW_BACKEND")
    assert "back end: torch; precision: 32-true" in bosw(*train, "--run_dir=run").err
    assert (summary("run")["device"], summary("run")["backend"]) == ("cpu", "torch")
