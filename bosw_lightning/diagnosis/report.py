"""The whole first trial of a GPU, as one report. A check that fails, crashes or hangs does not end the others."""

import contextlib
import importlib.metadata
import multiprocessing
import os
import platform
import signal
import time
import traceback
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import torch

from bosw_lightning import __version__
from bosw_lightning.core.errors import first_line
from bosw_lightning.core.machine import processor_name, usable_cores
from bosw_lightning.nn.devices import device_name, gpu_fault, nvidia_driver, usable_device

from .kernels import OPERATIONS, Size, check_kernel

RECIPES, PRECISIONS = ("ae_best.yaml", "ae_abosw.yaml"), ("32-true", "bf16-mixed")
_FULL, _REHEARSED = Size(128, 2048, 100, 64), Size(2, 40, 2, 3)
_WORKLOADS = {"cuda": (128, 2048, 10, 100), "cpu": (2, 16, 1, 1, 4)}
_MOST_SECONDS = 120  # for one check


class Outcome(NamedTuple):
    value: Any
    fault: str = ""


class Worker:
    """Runs checks in another process. A fault of a GPU spoils the process that met it, so a new one follows each."""

    def __init__(self, seconds: float) -> None:
        self.deadline = time.monotonic() + seconds
        self.pool: ProcessPoolExecutor | None = None
        self.process = 0

    def run(self, check: Callable[..., Any], *args: Any) -> Outcome:
        allowed = min(_MOST_SECONDS, self.deadline - time.monotonic())
        if allowed < 5:
            return Outcome(None, "not run, since the time was up")
        end = time.monotonic() + allowed
        try:
            if self.pool is None:
                self.pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
                self.process = self.pool.submit(os.getpid).result(allowed)
            return Outcome(self.pool.submit(check, *args).result(end - time.monotonic()))
        except TimeoutError:
            fault = f"stopped after {allowed:.0f} seconds"
        except Exception as error:
            fault = f"{first_line(error)}\n{''.join(traceback.format_exception(error.__cause__ or error))[-3000:]}"
        self.stop()
        return Outcome(None, fault)

    def stop(self) -> None:
        if self.pool is not None:
            with contextlib.suppress(OSError):
                if self.process:
                    os.kill(self.process, getattr(signal, "SIGKILL", signal.SIGTERM))
            self.pool.shutdown(wait=False, cancel_futures=True)
        self.pool, self.process = None, 0


def _versions() -> str:
    found = {own.name.lower(): own.version for own in importlib.metadata.distributions() if own.name}
    names = ("torch", "triton", "lightning", "numba", "numpy")
    return ", ".join(
        [f"Python {platform.python_version()}", *(f"{name} {found.get(name, 'missing')}" for name in names)]
    )


def _describe_device(name: str) -> str:
    if name != "cpu" and (fault := gpu_fault(None)):
        raise RuntimeError(fault)
    device = usable_device(name)
    if device.type != "cuda":
        return "none; this is a rehearsal on the CPU, through Triton's interpreter, so its times say nothing of a GPU"
    card = torch.cuda.get_device_properties(device)
    facts = f"sm_{card.major}{card.minor}, {card.total_memory / 1e9:.0f} GB, CUDA {torch.version.cuda}"
    return f"{device_name(device)} ({facts}, driver {nvidia_driver()})"


def _train(config: str, precision: str, device: torch.device) -> Any:
    from .recipes import Workload, train_recipe  # so that the kernels are checked even where Lightning is broken

    return train_recipe(config, precision, device, Workload(*_WORKLOADS[device.type]))._asdict()


def _table(header: list[str], rows: list[list[Any]]) -> list[str]:
    def cell(value: Any) -> str:
        return "" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)

    return ["", *(f"| {' | '.join(map(cell, row))} |" for row in (header, ["---"] * len(header), *rows)), ""]


def _kernels(worker: Worker, device: torch.device, faults: dict[str, str]) -> list[str]:
    size, rows = _FULL if device.type == "cuda" else _REHEARSED, list[list[Any]]()
    for operation in OPERATIONS:
        results, fault = worker.run(check_kernel, "triton", operation, device, size, True)
        if fault:
            faults[operation] = fault
            rows.append([operation, "FAILED", None, None, None])
        for result in results or ():
            rows.append([result.case, "right" if result.is_right else "WRONG", *result[1:]])
            if not result.is_right:
                faults[result.case] = f"it is off by {result.error:.2g}"
    title = f"### Kernels, on {size.clouds} clouds of {size.points} points"
    return [title, *_table(["kernel", "result", "error against float64", "ms", "plain torch, ms"], rows)]


def _recipes(worker: Worker, device: torch.device, faults: dict[str, str]) -> list[str]:
    header = ["recipe", "back end", "first loss", "last loss", "steps a second", "idle share", "launches", "peak GB"]
    rows = []
    for recipe, precision in ((recipe, precision) for precision in PRECISIONS for recipe in RECIPES):
        name = f"{recipe}, {precision}"
        result, fault = worker.run(_train, recipe, precision, device)
        rows.append([name, "FAILED", *[None] * 6] if fault else [name, *result.values()])
        if fault or result["backend"] != "triton":
            faults[name] = fault or f"it fell back to the {result['backend']} back end"
    batch_size, n_points = _WORKLOADS[device.type][:2]
    return [f"### Training, at batch {batch_size} x {n_points}", *_table(header, rows)]


def check_device(name: str, seconds: float) -> tuple[str, bool]:
    """The report in Markdown, and whether all is well."""
    worker, faults, began = Worker(seconds), dict[str, str](), time.monotonic()
    lines = [f"## bosw-lightning {__version__}: check of a GPU", "", f"- {_versions()}"]
    lines.append(f"- host: {processor_name()}, {usable_cores()} cores, {platform.system()}")
    try:
        description, fault = worker.run(_describe_device, name)
        lines += [f"- GPU: {description or 'not usable'}", ""]
        if fault:
            faults["the device"] = fault
        else:
            lines += _kernels(worker, torch.device(name), faults)
            lines += _recipes(worker, torch.device(name), faults)
    finally:
        worker.stop()
    for check, fault in faults.items():
        lines += [f"### Failed: {check}", "", "````text", fault.strip(), "````", ""]
    verdict = f"{len(faults)} check(s) failed" if faults else "All checks passed"
    return "\n".join([*lines, f"**{verdict}**, in {time.monotonic() - began:.0f} seconds.", ""]), not faults
