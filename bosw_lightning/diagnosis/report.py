"""The machine check. ``bosw doctor`` runs its first part, and with ``--full`` all of it, as ``check_gpu.py`` does.

In the full check, a part that fails, crashes or hangs does not end the others.
"""

import contextlib
import importlib.metadata
import itertools
import multiprocessing
import os
import platform
import signal
import time
import traceback
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import torch

from bosw_lightning import __version__
from bosw_lightning.core.errors import first_line
from bosw_lightning.core.machine import processor_name, usable_cores
from bosw_lightning.core.tables import Grid

from .doctor import diagnose
from .kernels import OPERATIONS, Size, check_kernel

_RECIPES = ("ae_best.yaml", "ae_abosw.yaml")
_PRECISIONS = ("32-true", "bf16-mixed")
_TASKS = ("autoencoder", "classifier", "flow", "color")
_SIZES = {"cuda": Size(128, 2048, 100, 64), "cpu": Size(2, 40, 2, 3)}
_WORKLOADS = {"cuda": (128, 2048, 10, 100), "cpu": (2, 16, 1, 1, 4)}
_SECONDS = 440  # for all checks
_MOST_SECONDS = 120  # for one
_LEAST_SECONDS = 5


class Worker:
    """Runs checks in another process. A fault of a GPU spoils the process that met it, so a new one follows each."""

    def __init__(self) -> None:
        self.deadline = time.monotonic() + _SECONDS
        self.pool: ProcessPoolExecutor | None = None
        self.process = 0
        self.faults: dict[str, str] = {}

    def run(self, name: str, check: Callable[..., Any], *args: Any) -> Any:
        """The check's result; or None, and then ``faults`` says why."""
        allowed = min(_MOST_SECONDS, self.deadline - time.monotonic())
        if allowed < _LEAST_SECONDS:
            self.faults[name] = "not run, since the time was up"
            return None
        end = time.monotonic() + allowed
        try:
            if self.pool is None:
                self.pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
                self.process = self.pool.submit(os.getpid).result(allowed)
            return self.pool.submit(check, *args).result(end - time.monotonic())
        except TimeoutError:
            self.faults[name] = f"stopped after {allowed:.0f} seconds"
        except Exception as error:
            trace = "".join(traceback.format_exception(error.__cause__ or error))
            self.faults[name] = f"{first_line(error)}\n{trace[-3000:]}"
        self.stop()
        return None

    def stop(self) -> None:
        if self.pool is not None:
            with contextlib.suppress(OSError):
                if self.process:
                    os.kill(self.process, getattr(signal, "SIGKILL", signal.SIGTERM))
            self.pool.shutdown(wait=False, cancel_futures=True)
        self.pool = None
        self.process = 0


def _versions() -> str:
    installed = {
        package.name.lower(): package.version for package in importlib.metadata.distributions() if package.name
    }
    versions = [
        f"{name} {installed.get(name, 'missing')}" for name in ("torch", "triton", "lightning", "numba", "numpy")
    ]
    return ", ".join([f"Python {platform.python_version()}", *versions])


def _with_lightning(name: str, *args: Any) -> Any:
    """Lightning is imported only here, so that the kernels are checked even where it is broken."""
    from . import recipes

    if name == "train":
        return recipes.train_recipe(*args, recipes.Workload(*_WORKLOADS[args[-1].type]))._asdict()  # type: ignore[call-arg]
    return recipes.validate_task(*args)


def _table(title: str, header: list[str], rows: list[list[Any]]) -> str:
    def cell(value: Any) -> str:
        return "" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)

    padded = [[*row, *[None] * (len(header) - len(row))] for row in rows]
    return Grid(header, [list(map(cell, row)) for row in padded], title).markdown()


def _kernels(worker: Worker, device: torch.device, backend: str) -> str:
    size = _SIZES[device.type]
    rows: list[list[Any]] = []
    for operation in OPERATIONS:
        results = worker.run(operation, check_kernel, backend, operation, device, size, True)
        if results is None:
            rows.append([operation, "FAILED"])
        for result in results or ():
            rows.append([result.case, "right" if result.is_right else "WRONG", *result[1:]])
            if not result.is_right:
                worker.faults[result.case] = f"it is off by {result.error:.2g}"
    title = f"Kernels, on {size.clouds} clouds of {size.points} points"
    return _table(title, ["kernel", "result", "error against float64", "ms", "plain torch, ms"], rows)


def _recipes(worker: Worker, device: torch.device, backend: str) -> str:
    rows = []
    for precision, recipe in itertools.product(_PRECISIONS, _RECIPES):
        name = f"{recipe}, {precision}"
        result = worker.run(name, _with_lightning, "train", recipe, precision, device)
        rows.append([name, *(result.values() if result else ["FAILED"])])
        if result and result["backend"] != backend:
            worker.faults[name] = f"it fell back to the {result['backend']} back end"
    header = ["recipe", "back end", "first loss", "last loss", "steps a second", "idle share", "launches", "peak GB"]
    return _table("Training, at batch {} x {}".format(*_WORKLOADS[device.type]), header, rows)


def _tasks(worker: Worker, device: torch.device, count: int) -> str:
    rows = []
    for task in _TASKS:
        score = worker.run(f"validation of the {task}", _with_lightning, "validate", task, device, count)
        rows.append([task, "FAILED" if score is None else score])
    return _table(f"Validation of each task; of the networks, on {count} device(s)", ["task", "its main score"], rows)


def check_fully(device_name: str | None) -> tuple[str, bool]:
    """The report in Markdown, and whether all is well."""
    began = time.monotonic()
    lines = [f"## bosw-lightning {__version__}: check of a machine", "", f"- {_versions()}"]
    lines.append(f"- host: {processor_name()}, {usable_cores()} cores, {platform.system()}")
    worker = Worker()
    try:
        diagnosis = worker.run("the device", diagnose, device_name)
        if diagnosis:
            device = torch.device(diagnosis.device)
            backend = "triton" if device.type == "cuda" else diagnosis.backend
            lines += [*(f"- {name}: {text}" for name, text in diagnosis.facts().items()), ""]
            lines.append(_kernels(worker, device, backend))
            lines.append(_tasks(worker, device, min(2, diagnosis.devices)))
            lines.append(_recipes(worker, device, backend))
    finally:
        worker.stop()
    for check, fault in worker.faults.items():
        lines += ["", f"### Failed: {check}", "", "````text", fault.strip(), "````", ""]
    verdict = f"{len(worker.faults)} check(s) failed" if worker.faults else "All checks passed"
    return "\n".join([*lines, f"**{verdict}**, in {time.monotonic() - began:.0f} seconds.", ""]), not worker.faults
