"""What every kernel's launch needs."""

import contextlib
from typing import Any, NamedTuple

import torch
import triton
from torch import Tensor


class Program(NamedTuple):
    """A kernel with its compile-time constants. Each set of them is compiled, and so checked, on its own."""

    kernel: Any
    constants: tuple[tuple[str, Any], ...]
    warps: int

    @classmethod
    def of(cls, kernel: Any, warps: int, **constants: Any) -> "Program":
        return cls(kernel, tuple(constants.items()), warps)

    def run(self, jobs: int, first: Tensor, *rest: Any) -> None:
        with torch.cuda.device(first.device) if first.is_cuda else contextlib.nullcontext():
            self.kernel[(jobs,)](first, *rest, **dict(self.constants), num_warps=self.warps, enable_fp_fusion=True)


def is_interpreted() -> bool:
    return bool(triton.knobs.runtime.interpret)


def can_read(clouds: Tensor) -> bool:
    is_reachable = clouds.is_cuda or (clouds.is_cpu and is_interpreted())
    return is_reachable and clouds.dtype == torch.float32 and len(clouds) > 0


def new_buffer(like: Tensor, *shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
    return like.new_empty(shape, dtype=dtype)


def bits_for(count: int) -> int:
    """``2 ** bits`` places hold this many."""
    return max(1, (count - 1).bit_length())


def thread_bits_for(bits: int) -> int:
    """Each thread holds 16 of ``2 ** bits`` points, and a program has at least one warp of 32 threads."""
    return max(5, bits - 4)
