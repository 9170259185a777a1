"""The error of `estimate_distance` against plain selectors with as many slices, and how often its interval holds.

python benchmarks/estimator.py [--data SHAPENET] [--only shapes patches tools]
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from accuracy import rms
from measure import parse_with_parts, print_table
from sklearn.datasets import load_sample_images
from sklearn.feature_extraction.image import extract_patches_2d

from bosw_lightning import (
    SlicedWassersteinLoss,
    earth_movers_distance,
    estimate_distance,
    max_sliced_wasserstein,
    slice_costs,
)
from bosw_lightning.core.datasets.demo import demo_cloud
from bosw_lightning.core.datasets.opening import open_dataset
from bosw_lightning.core.datasets.prepare import Sampling
from bosw_lightning.core.sphere.designs import spiral


def compare(name, pairs, truths, baseline, trials):
    def errors(selector, count):
        found = [[estimate_distance(*pair, selector, seed=seed) for seed in range(count)] for pair in pairs]
        values, deviations = np.moveaxis(np.array(found), 2, 0)
        return values / np.array(truths)[:, None] - 1, deviations / np.array(truths)[:, None]

    ours, bars = errors(None, trials)
    theirs, _ = errors(baseline, trials // 2)
    covered = f"{np.mean(np.abs(ours) <= 2.13 * bars):.1%} of {ours.size}"
    return [name, f"{rms(ours):.1e}", f"{baseline}: {rms(theirs):.1e}", f"{rms(theirs) / rms(ours):.1f}×", covered]


HEADER = ["relative RMSE of SW2", "ours", "against", "lower by", "the interval holds in"]


def shapes(options):
    clouds = open_dataset(options.data, Sampling(2048)) if options.data else [demo_cloud(at, 2048) for at in range(40)]
    pairs = [(clouds[at], clouds[at + 1]) for at in range(0, 40, 2)]
    truths = [float(slice_costs(*pair, spiral(30_000, 3)).mean()) ** 0.5 for pair in pairs]
    print_table(HEADER, [compare("20 pairs of shapes", pairs, truths, "rsqsw", 16)])


def patches(options):
    """8 × 8 colour patches of scikit-learn's two photographs. The truth takes 50 times as many slices."""
    x, y = (
        extract_patches_2d(image / 255, (8, 8), max_patches=800, random_state=0).reshape(800, -1)
        for image in load_sample_images().images
    )
    rows = []
    for name, pair in {"d = 192": (x, y), "with equal means": (x - x.mean(0), y - y.mean(0))}.items():
        truth = np.mean([estimate_distance(*pair, n_projections=192, seed=1000 + k).value for k in range(26)])
        rows.append(compare(name, [pair], [truth], "sw", 80))
    print_table(HEADER, rows)


def tools(options):
    generator = torch.Generator().manual_seed(0)
    x, y = torch.randn(2, 2000, 512, generator=generator)
    shift = 3 * torch.nn.functional.normalize(torch.randn(512, generator=generator), dim=0)
    values = [float(max_sliced_wasserstein(x, other + shift).value) for other in (x, y)]
    print_table(["max-sliced of a shift of 3 at d = 512: the same points", "another sample"], [values])
    rows = []
    for exact_mean in (False, True):
        loss = SlicedWassersteinLoss("orthonormal", 16, exact_mean=exact_mean)
        target = 0.5 * y[:256, :64] + 1
        left = []
        points = x[:256, :64].clone().requires_grad_()
        for step in range(1, 1001):
            points.data -= 0.5 * len(points) * torch.autograd.grad(loss(points, target), points)[0]
            left += (
                [float(earth_movers_distance(points.detach().numpy(), target.numpy(), p=2))]
                if step in (50, 100, 200, 1000)
                else []
            )
        rows.append([exact_mean, *left])
    print_table(["a flow at d = 64, L = 16: exact_mean", "W2 at step 50", "100", "200", "1000"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a set whose first 40 clouds make the pairs; by default generated")
    options, parts = parse_with_parts(parser, [shapes, patches, tools])
    for part in parts:
        part(options)


if __name__ == "__main__":
    main()
