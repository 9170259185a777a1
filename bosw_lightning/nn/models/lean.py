"""Linear layer, batch norm, ReLU and a max over points, without ever holding the layer's output.

The layer is linear, so its batch statistics follow from the mean and the covariance of its input. Only one point of
each cloud wins each channel's max, so only those points are computed with gradients.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from bosw_lightning.nn.ops.precision import without_autocast

_CPU_SCORES = 1 << 20
_DEVICE_SCORES = 1 << 26  # how many outputs are held at once
_ROWS = 1 << 14


class _Moments(torch.autograd.Function):
    """The mean and the biased covariance of rows. Nothing but the rows is kept for the backward pass."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor) -> tuple[Tensor, Tensor]:
        mean = rows.mean(0)
        covariance = rows.new_zeros(len(mean), len(mean))
        for part in rows.split(_ROWS if rows.is_cpu else len(rows)):
            centred = part - mean
            covariance += centred.T @ centred
        ctx.save_for_backward(rows, mean)
        return mean, covariance / len(rows)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, by_mean: Tensor, by_covariance: Tensor) -> Tensor:
        rows, mean = ctx.saved_tensors
        both = (by_covariance + by_covariance.T) / len(rows)
        return torch.addmm(by_mean / len(rows) - mean @ both, rows, both)


class _WinningOutputs(torch.autograd.Function):
    """``outputs[b, c] = features[b, winners[b, c]] @ weight[c]``, a few clouds at a time in both passes.

    The search for the winners is the one large matmul. Under autocast, its type ``search`` has 16 bits.
    """

    @staticmethod
    def forward(ctx: Any, features: Tensor, weight: Tensor, signs: Tensor, search: torch.dtype) -> Tensor:
        values = features.new_empty(len(features), len(weight))
        winners = torch.empty_like(values, dtype=torch.int64)
        for part, scores in _scores(features, weight * signs[:, None], search):
            best, indices = _maxima(scores)
            winners[part] = indices.T
            if search == features.dtype:
                values[part] = best.T * signs
            else:
                chosen = features[part].gather(1, indices.T[..., None].expand(-1, -1, features.shape[2]))
                values[part] = (chosen * weight).sum(2)
        ctx.save_for_backward(features, weight, winners)
        return values

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple:
        features, weight, winners = ctx.saved_tensors
        by_features = torch.zeros_like(features)
        by_weight = torch.zeros_like(weight)
        size = 4 if features.is_cpu else len(features)
        for part, out, indices, slopes in zip(*(t.split(size) for t in (features, by_features, winners, upstream))):
            rows = (indices + part.shape[1] * torch.arange(len(part), device=part.device)[:, None]).flatten()
            chosen = part.flatten(0, 1).index_select(0, rows).unflatten(0, indices.shape)
            by_weight += (chosen * slopes[:, :, None]).sum(0)
            out.flatten(0, 1).index_add_(0, rows, (slopes[:, :, None] * weight).flatten(0, 1))
        return by_features, by_weight, None, None


def _scores(features: Tensor, weight: Tensor, dtype: torch.dtype) -> Iterator[tuple[slice, Tensor]]:
    """The layer's outputs (channels, clouds, points), for a few clouds at a time. Each overwrites the one before."""
    points = features.shape[1]
    weight = weight.to(dtype)
    size = max(1, (_CPU_SCORES if features.is_cpu else _DEVICE_SCORES) // (len(weight) * points))
    out = None
    for first in range(0, len(features), size):
        part = slice(first, first + size)
        rows = features[part].flatten(0, 1).to(dtype)
        if out is None or out.shape[1] != len(rows) or torch.compiler.is_compiling():
            out = weight @ rows.T
        else:  # on a CPU, fresh pages would take as long as the product
            torch.mm(weight, rows.T, out=out)
        yield part, out.unflatten(1, (-1, points))


def _maxima(scores: Tensor) -> tuple[Tensor, Tensor]:
    """The values and the places of the maxima along the last axis."""
    if scores.is_cpu and not torch.compiler.is_compiling():  # NumPy's is vectorised, and several times as fast
        indices = torch.from_numpy((scores.float() if scores.itemsize == 2 else scores).numpy().argmax(-1))
        return scores.gather(-1, indices[..., None])[..., 0], indices
    return scores.max(-1)


def lean_max(features: Tensor, linear: nn.Linear, norm: nn.BatchNorm1d) -> Tensor:
    """``relu(norm(linear(features))).amax(1)`` for (batch, points, channels), running statistics included."""
    assert norm.running_mean is not None and norm.running_var is not None and norm.num_batches_tracked is not None
    dtype = torch.promote_types(features.dtype, torch.float32)  # a covariance needs more than 16 bits
    with without_autocast(features.device):
        wide = features.to(dtype)
        weight = linear.weight.to(dtype)
        bias = linear.bias.to(dtype)
        rows = wide.flatten(0, 1)
        if norm.training:
            centre, covariance = _Moments.apply(rows)
            mean = weight @ centre + bias
            variance = ((weight @ covariance) * weight).sum(1).clamp(min=0)
            with torch.no_grad():
                norm.num_batches_tracked += 1
                unbiased = variance * (len(rows) / (len(rows) - 1))
                share = 1 / norm.num_batches_tracked if norm.momentum is None else norm.momentum  # None: a plain mean
                for running, value in ((norm.running_mean, mean), (norm.running_var, unbiased)):
                    running.lerp_(value.to(running.dtype), share)
        else:
            mean = norm.running_mean
            variance = norm.running_var
        signs = 1 - 2 * (norm.weight < 0).to(dtype)  # a negative scale turns the max into a min
        if torch.is_grad_enabled() or features.dtype != dtype:
            outputs = _WinningOutputs.apply(wide, weight, signs, features.dtype) + bias
        else:  # nobody needs to know which point won
            parts = [scores.amax(2).T for _, scores in _scores(wide, weight * signs[:, None], dtype)]
            outputs = torch.cat(parts) * signs + bias
        return ((outputs - mean) * (variance + norm.eps).rsqrt() * norm.weight + norm.bias).relu().to(features.dtype)
