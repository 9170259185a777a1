"""Real processes, with gloo on CPUs."""

import subprocess
import sys

import pytest
from support import (
    BOSW,
    ROOT,
    TINY,
    assert_same_run,
    bosw,
    bosw_json,
    callback,
    checkpoint,
    free_port,
    process,
    refusal,
    summary,
)


@pytest.mark.parametrize("name, step, rank", [("arbosw", 3, 1), ("rcqsw", 7, 0)])
def test_two_ranks_resume_exactly_and_score_as_one(clouds, name, step, rank):
    train = ["train", *TINY, f"--data.root={clouds}", f"--selector.name={name}"]
    on_two = [*BOSW, *train, "--config=ddp_cpu.yaml"]
    process(*on_two, "--run_dir=whole")
    for code in (143, 0):
        err = process(*on_two, "--run_dir=broken", callback("SignalAt", step=step, rank=rank), code=code).err
        assert "Traceback" not in err and checkpoint("broken")["global_step"] == (step if code else 10)
    assert_same_run("whole", "broken")

    alone = bosw_json("evaluate", "whole")
    assert alone["clouds"] == 5
    for metric in ("val/sw2", "val/chamfer"):
        assert summary("whole")["metrics"][metric] == pytest.approx(alone[metric], rel=1e-5)

    bosw(*train, "--run_dir=broken", "--trainer.max_epochs=3")
    assert summary("broken")["step"] == 15


def test_two_torchrun_nodes_train_together(clouds):
    launch = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2", "--nproc-per-node=1"]
    launch += ["--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    train = [ROOT / "train.py", *TINY, f"--data.root={clouds}", "--run_dir=run", "--model.exact_clouds=5"]
    nodes = [subprocess.Popen([*launch, f"--node-rank={rank}", *train]) for rank in range(2)]
    try:
        assert [node.wait(300) for node in nodes] == [0, 0]
    finally:
        for node in nodes:
            node.terminate()
    alone, together = bosw_json("evaluate", "run"), summary("run")["metrics"]
    for metric in ("val/sw2", "val/w2", "val/emd", "val/chamfer"):
        assert together[metric] == pytest.approx(alone[metric], rel=1e-5)
    assert checkpoint("run")["global_step"] == 10


def test_a_batch_that_does_not_divide_is_refused(clouds):
    assert "Use 9" in refusal("train", *TINY, f"--data.root={clouds}", "--trainer.devices=3")


def test_slurms_tasks_must_equal_the_devices(clouds, monkeypatch):
    slurm = {"JOB_ID": "7", "NTASKS": "1", "NNODES": "1", "PROCID": "0", "LOCALID": "0", "NODEID": "0", "STEP_ID": "0"}
    for name, value in slurm.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert "task" in refusal("train", *TINY, f"--data.root={clouds}", "--trainer.devices=2")
    assert "no training data" in refusal("train", *TINY)
    bosw("train", *TINY, f"--data.root={clouds}")
    assert summary("runs/slurm-7")["step"] == 10
