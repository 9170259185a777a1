"""How the kernels are compiled.

Numba's cache notices changes only to the file of the function that is called. After an edit of any compiled code,
delete ``__pycache__`` in this folder.
"""

from collections.abc import Callable
from typing import Any

from numba import njit
from numba.core import event

from ...._support.errors import log

_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}, "no_cfunc_wrapper": True}


def entry(function: Callable[..., Any]) -> Any:
    """A kernel that Python calls. It runs without the GIL, and is cached where any cache folder is writable."""
    try:
        return njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return njit(**_OPTIONS)(function)


def compiled(function: Callable[..., Any]) -> Any:
    """A part that only kernels may call. It gets no wrapper for Python, which would take as long to compile."""
    return njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A small part of a hot loop. It may not make arrays, since it counts no references, which is slow."""
    return njit(no_cpython_wrapper=True, forceinline=True, _nrt=False, **_OPTIONS)(function)


class _Notice(event.Listener):
    given = False

    def on_start(self, started: Any) -> None:
        if not self.given and started.data["dispatcher"].py_func.__module__.startswith(str(__package__)):
            self.given = True
            log.warning("Compiling the CPU kernels. This takes up to half a minute, and is cached for later runs.")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())
