"""Picks the back end: Numba on a CPU, Triton on a CUDA device once it has passed its trial, and otherwise torch."""

import functools
import importlib
import os
from collections.abc import Hashable
from typing import Any

import torch

from bosw_lightning.core.errors import BoswError, first_line, log, unknown

from .interface import OPERATIONS, AnyProblem
from .trial import TOLERANCE, error_of, sample, sample_like, seconds_of

BACKENDS = ("torch", "numba", "triton")
_CPU = torch.device("cpu")
_chosen: dict[str, str] = {}  # by the type of device
_verified: set[Hashable] = set()  # the Triton programs that have given right results here


def _requested() -> str:
    name = os.environ.get("BOSW_BACKEND", "").strip().lower()
    if name and name not in BACKENDS:
        raise unknown("BOSW_BACKEND", name, BACKENDS)
    return name


@functools.cache
def module_of(name: str, part: str) -> Any:
    return importlib.import_module(f".{name}.{part}", __package__)


def solver_of(name: str, problem: AnyProblem) -> Any:
    return module_of(name, OPERATIONS[type(problem)])


def _is_interpreted() -> bool:
    return module_of("triton", "launch").is_interpreted()


def _fall_back(name: str, device: torch.device, cause: str) -> str:
    if _requested() == name:
        raise BoswError(f"BOSW_BACKEND is {name}, but {cause}. Unset it to use the torch back end.")
    log.warning(f"The {name} back end is not used, since {cause}. The torch back end takes its place.")
    _chosen[device.type] = "torch"
    return "torch"


def _fault_of_triton(problem: AnyProblem) -> str:
    """Try the programs that ``problem`` needs, on clouds of our own. Empty if they compile and are right."""
    solver = solver_of("triton", problem)
    programs = solver.programs_of(problem)
    if programs in _verified or _is_interpreted():
        return ""
    log.info("Compiling and checking a GPU kernel. This takes up to a minute, and is cached for later runs.")
    try:
        error = error_of(solver, sample_like(problem))
    except Exception as fault:  # a compiler, a driver and a C toolchain are involved, and each fails in its own way
        return f"its kernel could not be compiled or run ({first_line(fault)})"
    if error > TOLERANCE:
        return f"its kernel is off by {error:.1g} on this device"
    _verified.add(programs)
    return ""


def _objection(name: str, device: torch.device, timed: bool) -> str:
    try:
        solver = module_of(name, "slices")
    except (ImportError, AttributeError, OSError) as error:
        return f"it cannot be imported ({first_line(error)})"
    if not solver.covers(sample(device, 1, 2, 1)):
        return f"it does not run on the device {device.type}"
    if name != "triton" or _is_interpreted() or not timed:
        return ""
    problem = sample(device, 32, 2048, 100)
    if fault := _fault_of_triton(problem):
        return fault
    kernel_seconds = seconds_of(lambda: solver.solve(problem), device)
    plain = seconds_of(lambda: solver_of("torch", problem).solve(problem), device)
    return (
        f"it is slower on this device ({1000 * kernel_seconds:.2g} ms against {1000 * plain:.2g})"
        if kernel_seconds > plain
        else ""
    )


@functools.cache
def _checked_request(name: str, device: torch.device) -> str:
    is_for_gpu = name == "triton" and not os.environ.get("TRITON_INTERPRET") and torch.cuda.is_available()
    if device.type == "cpu" and is_for_gpu:
        return "torch"
    objection = "" if device.type == "meta" else _objection(name, device, timed=False)
    return _fall_back(name, device, objection) if objection else name


def backend_for(device: torch.device) -> str:
    """The name of the back end on this device. The first call on a GPU holds the trial."""
    if name := _requested():
        return _checked_request(name, device)
    if device.type not in _chosen:
        name = {"cpu": "numba", "cuda": "triton"}.get(device.type, "torch")
        objection = "" if name == "torch" else _objection(name, device, timed=True)
        _chosen[device.type] = _fall_back(name, device, objection) if objection else name
    return _chosen[device.type]


def prefer(name: str, device: torch.device) -> None:
    """Use this back end without timing it, as other ranks or an earlier part of the run do."""
    if not _requested() and name in BACKENDS:
        objection = _objection(name, device, timed=False)
        _chosen[device.type] = _fall_back(name, device, objection) if objection else name


def is_interpreting(device: torch.device) -> bool:
    """Whether Triton's interpreter stands in for a GPU. It takes some tenths of a second for each slice."""
    return _requested() == "triton" and backend_for(device) == "triton" and _is_interpreted()


def has_cpu_kernels() -> bool:
    return backend_for(_CPU) == "numba"


def solve(problem: AnyProblem) -> Any:
    device = problem[0].device
    name = backend_for(device)
    if not solver_of(name, problem).covers(problem):
        name = "torch"
    elif name == "triton" and (fault := _fault_of_triton(problem)):
        name = _fall_back(name, device, fault)
    return solver_of(name, problem).solve(problem)
