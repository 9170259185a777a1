"""Timing, memory and the choice of parts, for the other benchmarks."""

import argparse
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence

import torch


def parse_with_parts(
    parser: argparse.ArgumentParser, usual: Sequence[Callable], on_request: Sequence[Callable] = (), help: str = ""
) -> tuple[argparse.Namespace, list[Callable]]:
    """The options, and the parts that ``--only`` names. Without that flag, they are the usual ones."""
    parts = {part.__name__: part for part in (*usual, *on_request)}
    parser.add_argument("--only", nargs="+", choices=parts, default=[part.__name__ for part in usual], help=help)
    options = parser.parse_args()
    return options, [parts[name] for name in options.only]


def timed(function, *args, **options):
    began = time.perf_counter()
    result = function(*args, **options)
    return time.perf_counter() - began, result


def side_by_side(jobs: dict[str, Callable[[], object]], seconds: float = 4) -> dict[str, float]:
    """The median time of each job. They take turns, so that a busy machine slows all of them alike."""

    def once(job: Callable[[], object]) -> float:
        began = time.perf_counter()
        job()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        return time.perf_counter() - began

    for job in jobs.values():
        once(job)
    times: dict[str, list[float]] = {name: [] for name in jobs}
    end = time.perf_counter() + seconds
    rounds = 0
    while rounds < 3 or time.perf_counter() < end:
        rounds += 1
        for name, job in jobs.items():
            turn = [once(job)]
            while sum(turn) < 0.1:
                turn.append(once(job))
            times[name] += turn
    return {name: statistics.median(values) for name, values in times.items()}


def in_new_process(*args: object) -> tuple[float, float, str]:
    """The seconds, the peak memory in GB and the output of ``python args``."""
    began = time.perf_counter()
    launcher = "import resource, subprocess, sys; subprocess.check_call(sys.argv[1:]); "  # a child inherits our peak
    launcher += "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    command = [sys.executable, "-c", launcher, sys.executable, *map(str, args)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"WANDB_MODE": "disabled"})
    if done.returncode:
        sys.exit(done.stderr)
    *output, peak = done.stdout.splitlines()
    return time.perf_counter() - began, int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e9, "\n".join(output)


def print_table(header: list[str], rows: list[list[object]]) -> None:
    def cell(value: object) -> str:
        return (f"{value:,.0f}" if value >= 1000 else f"{value:.3g}") if isinstance(value, float) else str(value)

    for line in (header, ["---", *["--:"] * (len(header) - 1)], *rows):
        print("|", " | ".join(map(cell, line)), "|")
    print(flush=True)
