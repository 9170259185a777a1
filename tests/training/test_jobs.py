"""What goes wrong on clusters: a GPU that torch cannot use, processes that die, sweeps and requeues."""

import multiprocessing
import os
import signal
import subprocess
import time
from pathlib import Path

import pytest
import torch
from support import BOSW, ROOT, TINY, bosw, callback, process, refusal

from bosw_lightning.core.errors import Crash
from bosw_lightning.core.storage import stamp_of
from bosw_lightning.training.cluster import explaining_failures
from bosw_lightning.training.folder import named_folder


def program(name, script, monkeypatch):
    Path("bin").mkdir(exist_ok=True)
    Path("bin", name).write_text(f"#!/bin/sh\n{script}\n")
    Path("bin", name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path('bin').absolute()}{os.pathsep}{os.environ['PATH']}")


@pytest.mark.skipif(torch.cuda.is_available(), reason="torch can use this machine's GPU")
def test_a_gpu_that_torch_cannot_use_is_an_error(clouds, monkeypatch):
    program("nvidia-smi", "echo 535.104.05", monkeypatch)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    train = ["train", *TINY, f"--data.root={clouds}", "--trainer.fast_dev_run"]
    for line in (refusal(*train, "--trainer.accelerator=auto", code=1), refusal("doctor", code=1)):
        assert "driver is 535.104.05" in line and "BOSW_TORCH=cu126" in line
    assert "Device: 1 x cpu" in bosw(*train, "--trainer.accelerator=cpu").err


@pytest.mark.parametrize(
    "flags, cause",
    [
        (["--data.num_workers=1", callback("KillWorkerAt", step=2)], "worker died"),
        (["--data.num_workers=1", callback("FailAt", step=2)], "the GPU failed"),
    ],
)
def test_a_crash_is_one_line_and_the_process_ends(clouds, flags, cause):
    err = process(*BOSW, "train", *TINY, f"--data.root={clouds}", *flags, code=1).err
    assert cause in err.splitlines()[-1] and "Traceback" not in err


def test_a_worker_that_dies_while_it_hands_over_a_batch_is_named():
    ours, workers = multiprocessing.Pipe()
    workers.close()
    with pytest.raises(Crash, match="worker died"), explaining_failures():
        ours.recv_bytes()
    with pytest.raises(FileNotFoundError), explaining_failures():
        Path("absent").read_bytes()


@pytest.mark.parametrize("when", ["starting", "training"])
def test_the_other_rank_ends_when_the_first_is_killed(clouds, when):
    command = [*BOSW, "train", *TINY, f"--data.root={clouds}", "--config=ddp_cpu.yaml", "--run_dir=run"]
    command += [callback("SignalAt", step=2, name="SIGKILL")] * (when == "training")
    job = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True)
    try:
        while when == "starting" and subprocess.call(
            ["pgrep", "-P", str(job.pid), "-f", "ddp_cpu"], stdout=subprocess.DEVNULL
        ):
            assert job.poll() is None
            time.sleep(0.05)
        if when == "starting":
            job.kill()
        err = job.communicate(timeout=200)[1]  # the pipe closes once both are gone
    except subprocess.TimeoutExpired:
        os.killpg(job.pid, signal.SIGKILL)
        raise
    assert "rank" in err.splitlines()[-1] and "Traceback" not in err


def test_a_sweeps_trials_get_a_folder_each_and_keep_it_in_a_new_job(monkeypatch):
    folders = []
    for job, trial in (("1", "a"), ("1", "b"), ("2", "a")):
        for name, value in {"SLURM_JOB_ID": job, "WANDB_SWEEP_ID": "s", "WANDB_RUN_ID": trial}.items():
            monkeypatch.setenv(name, value)
        folders.append(named_folder(None))
    assert folders[0] == folders[2] != folders[1]


@pytest.mark.parametrize(
    "env, flags, requeued",
    [
        ({}, [], "requeue 7"),
        ({"SLURM_ARRAY_JOB_ID": "7", "SLURM_ARRAY_TASK_ID": "3"}, [], "requeue 7_3"),
        ({}, ["--dry_run"], ""),
    ],
)
def test_the_script_requeues_its_own_task_and_never_a_dry_run(env, flags, requeued, monkeypatch):
    program("srun", "exit 138", monkeypatch)
    program("scontrol", 'echo "$@"', monkeypatch)
    done = process("bash", ROOT / "deploy/train.sbatch", *flags, code=138, env=os.environ | env | {"SLURM_JOB_ID": "7"})
    assert done.out.strip() == requeued


def test_a_warning_before_any_step_can_be_saved_asks_for_no_requeue(clouds):
    err = process(
        *BOSW,
        "train",
        *TINY,
        f"--data.root={clouds}",
        "--dry_run",
        callback("SignalAt", step=1, name="SIGUSR1"),
        code=2,
    ).err
    assert "time ran out" in err


def test_a_stamp_ignores_the_owner_and_notices_new_content_under_an_old_date():
    (file := Path("a.npy")).write_bytes(b"one")
    before, status = stamp_of(file), file.stat()
    file.chmod(0o660)
    assert stamp_of(file) == before
    file.write_bytes(b"two")
    os.utime(file, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert stamp_of(file) != before
