"""Measures the selectors' errors, `morph`, and the selectors in higher dimensions.

python benchmarks/accuracy.py [--data SHAPENET] [--only estimators landing dimensions flows]
"""

import argparse
import functools
from pathlib import Path

import numpy as np
import torch
from measure import parse_with_parts, print_table

from bosw_lightning import SlicedWassersteinLoss, earth_movers_distance, morph, slice_costs
from bosw_lightning.core.datasets.demo import demo_cloud
from bosw_lightning.core.datasets.opening import open_dataset
from bosw_lightning.core.datasets.prepare import Sampling
from bosw_lightning.nn.directions import PAPER_NAMES
from bosw_lightning.studies.study import reference


def relative_errors(name, count, x, y, truth, trials):
    """Of SW2², over independent trials."""
    loss = SlicedWassersteinLoss(name, count, seed=int(1e6 * truth))
    return np.array([loss(x.float(), y.float()).item() ** 2 / truth - 1 for _ in range(trials)])


def rms(values, axis=None):
    return np.sqrt(np.square(values).mean(axis))


def truth_of(x, y, count=10_000):
    return reference(functools.partial(slice_costs, x.float(), y.float()), x.shape[1], count)["reference"]


def estimators(pairs):
    truths = [truth_of(x, y) for x, y in pairs]
    errors = {}
    for name in (*PAPER_NAMES, "orthonormal", "axial"):
        trials = 1 if name in ("bosw", "rbosw", "abosw") else 200 if name[0] == "r" or name == "axial" else 40
        errors[name] = np.stack([relative_errors(name, 100, *pair, t, trials) for pair, t in zip(pairs, truths)])
    axial = errors["axial"]
    rows = []
    for name, values in errors.items():
        absolute = rms(values.T * truths) / rms(axial.T * truths)
        ratios = rms(values) / rms(axial), absolute, np.median(rms(values, 1) / rms(axial, 1))
        rows.append([name, f"{rms(values):.1e}", *(f"{ratio:.2f}×" for ratio in ratios)])
    header = ["relative RMSE of SW2²", "against axial", "by absolute RMSE", "on the median pair"]
    print_table([f"L = 100, {len(pairs)} pairs", *header], rows)
    print(f"axial's bias: {axial.mean():.1e} ± {rms(axial) / axial.size**0.5:.1e}")


def landing(pairs):
    results = [(morph(x, y), y) for x, y in pairs[:10]]
    left = max(100 * float(earth_movers_distance(points.numpy(), y.numpy(), p=2)) ** 2 for (points, _), y in results)
    slices = [result.slices for result, _ in results]
    print(f"morph, {len(results)} pairs: {min(slices):,} to {max(slices):,} slices; 100 × W2² at most {left:.1e}\n")


def embedded(x, y, dim, everywhere):
    """The shapes in a random 3-D subspace, with noise in all others; or two mixtures that differ in every direction."""
    generator = torch.Generator().manual_seed(dim)
    normal = functools.partial(torch.randn, generator=generator, dtype=torch.float64)
    if everywhere:
        return [(normal(16, dim).repeat(16, 1) + 0.3 * normal(256, dim)) / (2 * dim**0.5) for _ in range(2)]
    basis = torch.linalg.qr(normal(dim, dim))[0][:3]
    noise = 0.05 * normal(256, dim) / dim**0.5
    return [cloud[:256, : len(basis)] @ basis + noise for cloud in (x, y)]


def dimensions(pairs):
    rows = []
    for dim in (2, 4, 8, 16, 32, 64, 512):
        cases = [embedded(*pair, dim, bool(at % 2)) for at, pair in enumerate(pairs[:4])]
        truths = [truth_of(*case, 25_000) for case in cases]
        row = [dim]
        for name in ("sw", "orthonormal", "axial", "bosw"):
            errors = [relative_errors(name, 100, *c, t, 1 if name == "bosw" else 100) for c, t in zip(cases, truths)]
            row.append(f"{rms(errors):.1e}")
        rows.append(row)
    print_table(["relative RMSE at L = 100, by d", "sw", "orthonormal", "axial", "bosw"], rows)


def flows(pairs):
    names = ("orthonormal", "bosw", "rbosw", "abosw", "arbosw", "focus")
    rows = []

    def left(name, seed, source, target):
        loss = SlicedWassersteinLoss(name, 100, seed=seed)
        points = source.float()
        shares = []
        for step in range(1, 301):
            (gradient,) = torch.autograd.grad(loss(points.requires_grad_(), target.float()), points)
            points = points.detach() - 0.005 * source.shape[1] ** 0.5 * len(points) * gradient
            if step in (25, 300):
                shares.append(
                    float(earth_movers_distance(points.numpy(), target.numpy(), p=2))
                    / float(earth_movers_distance(source.numpy(), target.numpy(), p=2))
                )
        return shares

    for everywhere in (False, True):
        for dim in (16, 64, 512):
            cases = [embedded(*pair, dim, everywhere) for pair in pairs[:3]]
            means = [np.mean([left(name, seed, *case) for seed, case in enumerate(cases)], 0) for name in names]
            label = f"{'every direction' if everywhere else 'a 3-D subspace'}, d = {dim}"
            rows.append([label, *(f"{early:.2f} / {late:.2f}" for early, late in means)])
    print_table(["share of W2 left at step 25 / 300, where the clouds differ in", *names], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a set whose first 100 clouds make the pairs; by default generated")
    options, parts = parse_with_parts(parser, [estimators, landing, dimensions, flows])
    clouds = open_dataset(options.data, Sampling(2048)) if options.data else [demo_cloud(at, 2048) for at in range(100)]
    pairs = [[torch.from_numpy(clouds[at + side]) for side in (0, 1)] for at in range(0, min(100, len(clouds) - 1), 2)]
    for part in parts:
        part(pairs)


if __name__ == "__main__":
    main()
