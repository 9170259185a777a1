"""Keeps autocast and TF32 away from sums whose rounding would change the order of points."""

import contextlib

import torch
from torch import Tensor

from .tracing import is_exporting

WIDEST_FLOAT = torch.float32 if torch.backends.mps.is_available() else torch.float64  # on all of this machine's devices


def widest_float(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager:
    if torch.amp.is_autocast_available(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def _rounds_matmuls(device: torch.device) -> bool:
    library = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    return getattr(library.matmul, "fp32_precision", "") in ("tf32", "bf16")


def exact_matmul(a: Tensor, b: Tensor) -> Tensor:
    """``a @ b`` in at least the inputs' own precision, whatever the program has allowed for its network."""
    with without_autocast(a.device):
        if a.dtype == torch.float32 and (torch.compiler.is_compiling() or _rounds_matmuls(a.device)):
            wide = widest_float(a.device)
            return (a.to(wide) @ b.to(wide)).float()
        return a @ b


def squared_lengths(vectors: Tensor) -> Tensor:
    """Along the last axis, added in order. So torch, the kernels and an exported file agree even on a grid's ties."""
    first, *others = (vectors * vectors).unbind(-1)
    return sum(others, first)


def smallest(values: Tensor, count: int) -> Tensor:
    """The indices of the smallest values along the last axis, in order. Of equal ones, the earlier comes first."""
    if is_exporting():  # ONNX's TopK does just that
        return values.topk(count, -1, largest=False).indices
    return values.argsort(dim=-1, stable=True)[..., :count]
