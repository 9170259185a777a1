"""Comparisons that come out alike in torch, in the kernels and in an exported file, even for points on a grid."""

from torch import Tensor

from .tracing import is_exporting


def squared_lengths(vectors: Tensor) -> Tensor:
    """Along the last axis. It adds one axis after another, since a library's sum may round in any order."""
    first, *others = (vectors * vectors).unbind(-1)
    return sum(others, first)


def smallest(values: Tensor, count: int) -> Tensor:
    """The indices of the smallest values along the last axis, in order. Of equal ones, the earlier comes first."""
    if is_exporting():  # ONNX's TopK does just that
        return values.topk(count, -1, largest=False).indices
    return values.argsort(dim=-1, stable=True)[..., :count]
