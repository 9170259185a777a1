"""How the kernels are compiled and cached."""

import contextlib
import signal
import threading
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import njit
from numba.core import caching, event

from bosw_lightning.core.errors import log

_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}, "no_cfunc_wrapper": True}
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_SOURCE_STAMP = f"{zlib.crc32(_SOURCES):08x}"


class _CacheFiles(caching.CompileResultCacheImpl):
    """Numba notices a change only in a kernel's own file, and not in those that it calls. So all name its cache."""

    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        return f"{super().get_filename_base(fullname, abiflags)}-{_SOURCE_STAMP}"


class _Cache(caching.FunctionCache):
    _impl_class = _CacheFiles

    def save_overload(self, signature: Any, compiled_code: Any) -> None:
        with contextlib.suppress(OSError):  # such as a full disk: the kernel has compiled, and can run
            super().save_overload(signature, compiled_code)


def entry(function: Callable[..., Any], **options: Any) -> Any:
    """A kernel that Python calls. It runs without the GIL, and is cached where any cache folder is writable."""
    kernel = njit(**_OPTIONS | options)(function)
    with contextlib.suppress(RuntimeError, OSError):
        kernel._cache = _Cache(function)
    return kernel


def compiled(function: Callable[..., Any]) -> Any:
    """A part that only kernels may call. It gets no wrapper for Python, which would take as long to compile."""
    return njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def part(function: Callable[..., Any]) -> Any:
    """A part that makes and returns no arrays. It counts no references, so it compiles sooner and runs faster."""
    return njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Such a part of a hot loop, which is copied into its caller."""
    return njit(no_cpython_wrapper=True, forceinline=True, _nrt=False, **_OPTIONS)(function)


def pasted(function: Callable[..., Any]) -> Any:
    """A step that has one caller, and large parts of its own. Each level of calls would optimise all those again."""
    return njit(inline="always", **_OPTIONS)(function)


def _is_ours(compilation: Any) -> bool:
    return compilation.data["dispatcher"].py_func.__module__.startswith(str(__package__))


class _Notice(event.Listener):
    was_shown = False

    def on_start(self, started: Any) -> None:
        if not self.was_shown and _is_ours(started):
            self.was_shown = True
            log.warning("Compiling the CPU kernels. This takes up to half a minute, and is cached for later runs.")

    def on_end(self, ended: Any) -> None:
        pass


class _HeldInterrupt(event.Listener):
    """Ctrl-C waits until a kernel is compiled. LLVM's calls into Python would swallow it, and break the kernel."""

    depth = 0
    was_pressed = False
    handler: Any = None

    def _press(self, *_: Any) -> None:
        self.was_pressed = True

    def on_start(self, started: Any) -> None:
        if threading.current_thread() is threading.main_thread() and _is_ours(started):
            self.depth += 1
            if self.depth == 1 and callable(signal.getsignal(signal.SIGINT)):
                self.handler = signal.signal(signal.SIGINT, self._press)

    def on_end(self, ended: Any) -> None:
        if threading.current_thread() is threading.main_thread() and _is_ours(ended):
            self.depth -= 1
            if self.depth == 0 and self.handler:
                signal.signal(signal.SIGINT, self.handler)
                was_pressed, self.was_pressed, self.handler = self.was_pressed, False, None
                if was_pressed:
                    signal.raise_signal(signal.SIGINT)


event.register("numba:compile", _Notice())
event.register("numba:compile", _HeldInterrupt())
