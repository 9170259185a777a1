"""Times transport between large clouds, on one thread and at the default tolerance.

python benchmarks/large_transport.py [--photos A B] [--picture sizes.png] [--only PART ...]

A unit is the time of POT's `ot.emd2` for 2048 points. Memory is what a solve adds to its process's peak, on Linux.
"""

import argparse
import ctypes
import re
from pathlib import Path

import numpy as np
import ot
import torch
from measure import parse_with_parts, print_table, timed
from PIL import Image
from threadpoolctl import threadpool_limits

from bosw_lightning import optimal_transport
from bosw_lightning.core.datasets.demo import demo_cloud, demo_landscape
from bosw_lightning.core.plotting import new_figure, save_figure

HEADER = ["problem", "p", "seconds", "units", "MB added"]
SIZES = (128, 512, 2048, 8192, 32_768, 131_072, 524_288, 1_000_000)
MOST_FOR_POT = 8192
rng = np.random.default_rng(0)


def megabytes(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def row(options, name, x, y, p, x_weights=None, y_weights=None):
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # the peak starts anew
    before = megabytes("VmRSS")
    seconds, plan = timed(optimal_transport, x, y, p=p, x_weights=x_weights, y_weights=y_weights)
    assert plan.distance <= 1.001 * plan.lower_bound
    return [name, p, seconds, seconds / options.unit, megabytes("VmHWM") - before]


def by_pot(x, y, a=(), b=()):
    return ot.emd2(*(np.divide(weights, np.sum(weights)) for weights in (a, b)), ot.dist(x, y), numItermax=10**9)


def two_shapes(n, m, first=0):
    return demo_cloud(first, n), demo_cloud(first + 1, m), rng.random(n), rng.random(m)


def shapes(options):
    rows = []
    for n in (20_000, 200_000, 1_000_000):
        x, y, a, b = two_shapes(n, 3 * n // 4)
        rows += [row(options, f"two shapes with weights, {n:,} against {len(y):,}", x, y, p, a, b) for p in (1, 2)]
    x, y, *_ = two_shapes(100_000, 100_000)
    print_table(HEADER, rows + [row(options, "two shapes, 100,000 each", x, y, p) for p in (1, 2)])


def one_shape(options):
    x, y = np.split(rng.permutation(demo_cloud(0, 400_000)), 2)
    print_table(HEADER, [row(options, "two samples of one shape, 200,000 each", x, y, p) for p in (1, 2)])


def photos(options):
    images = (
        map(Image.open, options.photos)
        if options.photos
        else (Image.fromarray(demo_landscape(dusk).rgb) for dusk in (False, True))
    )
    a, b = (np.asarray(image.convert("L").resize((384, 384)), float).ravel() for image in images)
    pixels = np.indices((384, 384)).reshape(2, -1).T / 384
    print_table(
        HEADER, [row(options, "two photographs of 384 × 384 as weights", pixels, pixels, p, a, b) for p in (1, 2)]
    )


def awkward(options):
    n = 50_000
    x, y, a, b = two_shapes(n, n)
    line = np.linspace(0, 1, n)[:, None] * [1, 2, 3]
    grid = np.indices((37, 37, 37)).reshape(3, -1).T[:n] / 37
    nearly = [np.repeat(cloud[: n // 50], 50, 0) + 1e-7 * rng.standard_normal((n, 3)) for cloud in (x, y)]
    cases = {
        "two shapes, 50,000 each": (x, y),
        "each point nearly repeated 50 times": nearly,
        "a line against its shifted copy": (line, line + 0.1),
        "a grid against its mirrored, shifted copy": (grid, grid[:, ::-1] + 5 / 37),
        "weights over ten orders of size": (x, y, 1e-10**a, 1e-10**b),
    }
    print_table(HEADER, [row(options, name, *case[:2], p, *case[2:]) for name, case in cases.items() for p in (1, 2)])


def clusters(n, m, dim=40):
    centres = 3 * rng.standard_normal((20, dim))
    return [
        centres[rng.integers(20, size=count)] + rng.standard_normal((count, dim)) + shift
        for count, shift in ((n, 0), (m, 0.3))
    ]


def product(x, y):
    """One float32 product, a block at a time, since the whole would not fit."""
    x, y = x.astype(np.float32), y.astype(np.float32)
    block = np.empty((500, len(y)), np.float32)
    for first in range(0, len(x), len(block)):
        np.matmul(x[first : first + len(block)], y.T, out=block)


def features(options):
    rows = []
    for n, m in ((3000, 3000), (11_000, 11_000), (60_000, 50_000)):
        x, y = clusters(n, m)
        measured = row(options, f"clusters in 40 dimensions, {n:,} against {m:,}", x, y, 2)
        by_ratio = timed(by_pot, x, y)[0] / measured[2] if n <= MOST_FOR_POT else ""
        rows.append([*measured, measured[2] / timed(product, x, y)[0], by_ratio])
    print_table([*HEADER, "products", "times as fast as POT"], rows)


def sizes(options):
    rows = []
    for n in SIZES:
        x, y, a, b = two_shapes(n, 3 * n // 4)
        ours = min(timed(optimal_transport, x, y, p=2, x_weights=a, y_weights=b)[0] for _ in range(1 + 2 * (n < 1e4)))
        rows.append([n, ours, timed(by_pot, x, y, a, b)[0] if n <= MOST_FOR_POT else np.nan])
    print_table(["points", "seconds", "POT"], rows)
    figure = new_figure(6, 3.8)
    axes = figure.subplots()
    counts, ours, pot = np.transpose(rows)
    axes.loglog(counts, pot, "s-", label="POT: ot.dist and ot.emd2")
    axes.loglog(counts, ours, "o-", label="optimal_transport, proved to 0.1%")
    axes.set(xlabel="points in the larger cloud", ylabel="seconds on one thread")
    axes.grid(alpha=0.3)
    axes.legend()
    if options.picture:
        save_figure(figure, options.picture)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--photos", type=Path, nargs=2, help="by default, two generated landscapes")
    parser.add_argument("--picture", type=Path)
    options, parts = parse_with_parts(parser, [shapes, one_shape, photos, awkward, features, sizes])
    torch.set_num_threads(1)
    threadpool_limits(1)
    for n, dim in ((300, 3), (9000, 3), (300, 40), (5000, 40)):  # not timed: compiling
        optimal_transport(*clusters(n, n, dim))
        optimal_transport(*clusters(n, n - 1, dim))
    costs = [ot.dist(*two_shapes(2048, 2048, first)[:2]) for first in range(5)]
    options.unit = np.mean([timed(ot.emd2, [], [], matrix, numItermax=10**9)[0] for matrix in costs])
    print(f"A unit is {options.unit:.2f} s.\n")
    for part in parts:
        part(options)


if __name__ == "__main__":
    main()
