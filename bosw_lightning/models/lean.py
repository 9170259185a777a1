"""Linear layer, batch norm, ReLU and a max over points, without ever holding the layer's output.

The layer is linear, so its batch statistics follow from the mean and the covariance of its input. Only one point of
each cloud wins each channel's max, so only those points are computed with gradients.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from ..sliced.portable import full_precision

_CPU_SCORES, _DEVICE_SCORES = 1 << 21, 1 << 26  # how many outputs are held at once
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


def _argmax(scores: Tensor) -> Tensor:
    if scores.is_cpu and not torch.compiler.is_compiling():  # NumPy's is vectorised, and several times as fast
        return torch.from_numpy(scores.numpy().argmax(-1))
    return scores.argmax(-1)


@torch.no_grad()
def _winners(features: Tensor, weight: Tensor) -> Tensor:
    """For each cloud and channel, the point with the largest output."""
    size = max(1, (_CPU_SCORES if features.is_cpu else _DEVICE_SCORES) // (len(weight) * features.shape[1]))
    return torch.cat([_argmax(weight.expand(len(part), -1, -1) @ part.mT) for part in features.split(size)])


def lean_max(features: Tensor, linear: nn.Linear, norm: nn.BatchNorm1d) -> Tensor:
    """``relu(norm(linear(features))).amax(1)`` for ``features`` (batch, points, channels), running statistics included."""
    assert norm.running_mean is not None and norm.running_var is not None and norm.num_batches_tracked is not None
    dtype = torch.promote_types(features.dtype, torch.float32)  # a covariance needs more than 16 bits
    with full_precision(features.device):
        wide, weight, bias = features.to(dtype), linear.weight.to(dtype), linear.bias.to(dtype)
        rows, (batch, points, _) = wide.flatten(0, 1), wide.shape
        if norm.training:
            centre, covariance = _Moments.apply(rows)
            mean, variance = weight @ centre + bias, ((weight @ covariance) * weight).sum(1).clamp(min=0)
            with torch.no_grad():
                norm.num_batches_tracked += 1
                unbiased = variance * (len(rows) / (len(rows) - 1))
                for running, value in ((norm.running_mean, mean), (norm.running_var, unbiased)):
                    running.lerp_(value.to(running.dtype), norm.momentum or 0.0)
        else:
            mean, variance = norm.running_mean, norm.running_var
        winners = _winners(
            wide, torch.where(norm.weight[:, None] < 0, -weight, weight)
        )  # a negative scale flips the max
        winners = winners + points * torch.arange(batch, device=winners.device)[:, None]
        chosen = rows.index_select(0, winners.T.flatten()).unflatten(0, (len(weight), batch))
        outputs = (chosen @ weight[:, :, None])[..., 0].T + bias
        return ((outputs - mean) * (variance + norm.eps).rsqrt() * norm.weight + norm.bias).relu().to(features.dtype)
