"""Kills a run again and again, some of the time while it writes a checkpoint, and compares it with an unbroken one.

python benchmarks/kills.py [--kills 20] [--devices 2]
"""

import argparse
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch


def command(folder: Path, options: argparse.Namespace) -> list[str]:
    flags = {"demo": "true", "selector.name": "arbosw", "selector.n_projections": 12, "wandb.mode": "disabled"}
    flags |= {"data.n_points": 64, "data.batch_size": 32, "checkpoint.every_seconds": 0.1, "run_dir": folder}
    flags |= {"trainer.devices": options.devices, "trainer.max_steps": 20 * options.kills, "trainer.max_epochs": -1}
    flags |= {"trainer.log_every_n_steps": 1, "trainer.check_val_every_n_epoch": 1}
    return [sys.executable, "-m", "bosw_lightning", "train", *(f"--{key}={value}" for key, value in flags.items())]


def writes(folder: Path) -> set[Path]:
    return set(folder.glob("checkpoints/.*.partial"))


def kill_once(folder: Path, options: argparse.Namespace, in_write: bool, rng: random.Random) -> bool:
    """Returns whether a checkpoint was half written at the kill."""
    old = writes(folder)
    job = subprocess.Popen(
        command(folder, options), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, process_group=0
    )

    def wait_for_a_write() -> None:
        while not writes(folder) - old and job.poll() is None:
            time.sleep(0.001)

    wait_for_a_write()
    time.sleep(rng.uniform(0, 0.3))
    if in_write:
        wait_for_a_write()
    if job.poll() is not None:
        sys.exit(f"The run ended by itself, with exit code {job.returncode}, before it could be killed.")
    os.killpg(job.pid, signal.SIGKILL)
    job.wait()
    return bool(writes(folder) - old)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--devices", type=int, default=1)
    options = parser.parse_args()
    rng = random.Random(0)
    with tempfile.TemporaryDirectory() as home:
        broken = Path(home, "broken")
        whole = Path(home, "whole")
        in_writes = sum(kill_once(broken, options, number % 2 == 0, rng) for number in range(options.kills))
        for folder in (broken, whole):
            subprocess.run(command(folder, options), check=True, capture_output=True)
        a, b = (torch.load(run / "checkpoints/last.ckpt", weights_only=True)["state_dict"] for run in (broken, whole))
        same = all(torch.equal(value, b[name]) for name, value in a.items() if isinstance(value, torch.Tensor))
        rows = (broken / "metrics.csv").read_text() == (whole / "metrics.csv").read_text()
    print(f"{options.kills} kills, {in_writes} of them during a write. Same weights: {same}. Same metrics.csv: {rows}.")
    sys.exit(0 if same and rows else 1)


if __name__ == "__main__":
    main()
