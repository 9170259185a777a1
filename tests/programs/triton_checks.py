"""Checks of the Triton kernels against float64. They need only torch, Triton and NumPy.

On a GPU:       BOSW_BACKEND=triton python tests/programs/triton_checks.py
Without one:    the same with TRITON_INTERPRET=1, which must be set before Triton is imported
"""

import math

import torch

from bosw_lightning import slice_costs, sliced_wasserstein
from bosw_lightning.nn.ops.backends.triton import launch, slices
from bosw_lightning.nn.ops.neighbours import nearest, patches

DEVICE = "cpu" if launch.is_interpreted() else "cuda"
MARGIN, POISON = 64, 12345.0
buffers = []


def poisoned(like, *shape, dtype=torch.float32):
    """A stray write shows in the margins, and a place that is never written stays NaN, or no index."""
    buffers.append(like.new_full((math.prod(shape) + 2 * MARGIN,), POISON, dtype=dtype))
    return buffers[-1][MARGIN:-MARGIN].fill_(torch.nan if dtype.is_floating_point else -1).view(shape)


def padded(values):
    """A stray read meets NaN."""
    room = torch.full((values.numel() + 2 * MARGIN,), torch.nan, device=DEVICE)
    return room[MARGIN:-MARGIN].copy_(values.flatten()).view(values.shape)


def plain(x, y, directions, p):
    gaps = (directions @ x.mT).sort(-1).values - (directions @ y.mT).sort(-1).values
    return gaps.abs().pow(p).mean((-1, -2)).pow(1 / p)


def check(name, x, y, directions, p=2, needs=(True, False), ties=False, function=sliced_wasserstein):
    buffers.clear()
    clouds = [padded(cloud).requires_grad_(need) for cloud, need in zip((x, y), needs)]
    wide = [cloud.double().requires_grad_(need) for cloud, need in zip((x, y), needs)]
    found, right = function(*clouds, padded(directions), p), plain(*wide, directions.double(), p)
    found = found.mean(-1).pow(1 / p) if function is slice_costs else found
    torch.testing.assert_close(found.cpu().double(), right, rtol=1e-5, atol=0, equal_nan=True, msg=name)
    found.sum().backward(), right.sum().backward()
    for ours, theirs in zip(clouds, wide):
        if ours.requires_grad and right.isfinite().all():
            a, b = (each.sum(-2) if ties else each for each in (ours.grad.cpu().double(), theirs.grad.nan_to_num()))
            assert (a - b).norm() <= 1e-4 * b.norm(), name
    check_buffers(name)


def check_buffers(name):
    assert buffers, f"{name}: the kernel did not run"
    assert all((buffer[:MARGIN] == POISON).all() and (buffer[-MARGIN:] == POISON).all() for buffer in buffers), name


def check_nearest(name, x, y):
    """The first of a tie wins."""
    buffers.clear()
    apart = (x[:, :, None].double() - y[:, None]).square().sum(3)
    for found, right in zip(nearest(padded(x), padded(y)), (apart.argmin(2), apart.argmin(1))):
        assert torch.equal(found.cpu(), right), name
    check_buffers(name)


def check_patches(name, clouds, count, size):
    buffers.clear()
    for cloud, found in zip(clouds.double(), patches(padded(clouds), count, size).cpu()):
        apart, centres = (cloud[:, None] - cloud).square().sum(2), [cloud.square().sum(1).argmax()]
        while len(centres) < count:
            centres.append(apart[torch.stack(centres)].amin(0).argmax())
        assert torch.equal(found, apart[torch.stack(centres)].argsort(stable=True)[:, :size]), name
    check_buffers(name)


def check_searches():
    for n, m, dim in ((1, 1, 3), (130, 17, 3), (5, 600, 2), (20, 33, 8)):
        check_nearest(f"{n} and {m} points", torch.randn(2, n, dim), torch.randn(2, m, dim))
    x, y = torch.randn(2, 2, 37, 3)
    check_nearest("ties", x.round(), y.round())
    check_nearest("an offset", x + 1e3, y + 1e3)
    for n, dim in ((1, 3), (64, 2), (300, 3)):
        check_patches(f"patches of {n} points", torch.randn(2, n, dim), min(n, 5), min(n, 6))
    check_patches("ties", (2 * x).round(), 6, 7)
    x[0, 3], x[1] = torch.inf, torch.nan
    for found in (*nearest(padded(x), padded(y)), patches(padded(x), 3, 4)):
        assert found.min() >= 0 and found.max() < 37, "an index left a cloud that is not finite"


def unit(*shape):
    return torch.nn.functional.normalize(torch.randn(*shape), dim=-1)


def main():
    torch.manual_seed(0)
    launch.new_buffer, slices._BUFFER_VALUES = poisoned, 150
    for n in (1, 2, 31, 64, 2000, 4096):
        check(f"{n} points", torch.randn(n, 3), torch.rand(n, 3), unit(1 + (n < 100), 3))
    x, y = torch.randn(2, 2, 37, 3)
    check("own directions, both gradients", x, y, unit(2, 3, 3), needs=(True, True))
    check("costs", x, y, unit(3, 3), needs=(False, True), function=slice_costs)
    x, y, directions = x[0], y[0], unit(2, 3)
    for p, scale in ((1, 1), (1.5, 1), (8, 1e-5), (16, 1e4), (50, 1)):
        check(f"p = {p}", x * scale, y * scale, directions, p)
    check("eight dimensions", torch.randn(9, 8), torch.randn(9, 8), unit(2, 8))
    check("an offset", x + 1e4, y + 1e4, directions)
    check("ties", x.round(), y.round() + 1, torch.eye(3), ties=True)
    check("equal clouds", x, x.flip(0), directions)
    far = torch.full((2, 3), 1e8)
    check("outliers", torch.cat([far, x]), torch.cat([far, y]), directions)
    for bad in (torch.nan, -torch.nan):
        spoilt = torch.stack([x, x])
        spoilt[1, 5, 1] = bad
        check("NaN", spoilt, y.expand(2, -1, -1), directions[:1])
    check_searches()
    print("The kernels are right.")


if __name__ == "__main__":
    main()
