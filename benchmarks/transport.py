"""Times optimal transport and the scores of a generator against POT, with one thread on each side.

python benchmarks/transport.py --shapes SHAPENET --chairs MODELNET40 [--run RUN] [--only PART ...] [--picture grid.png]

SHAPENET holds clouds of 2048 points. With RUN, an autoencoder of that size, half of the pairs are reconstructions.
"""

import argparse
import itertools
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import numpy as np
import ot
import torch
from measure import parse_with_parts, print_table, side_by_side, timed
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

from bosw_lightning import GenerationScores, load_model, optimal_matching, optimal_transport, solve_transport
from bosw_lightning.core.datasets.opening import open_dataset
from bosw_lightning.core.datasets.prepare import Sampling
from bosw_lightning.core.frames import in_unit_ball
from bosw_lightning.core.plotting import new_figure, save_figure

PAIRS = 5
KINDS = [
    ("2048 against 1500", 1500, False),
    ("2048 against 2047", 2047, False),
    ("2048 each, with weights", 2048, True),
]
SIZES = (64, 128, 256, 1024, 4096)
DIMENSIONS = (2, 3, 8, 32, 128, 512, 3072)


def by_pot(x, y, p=1, a=(), b=()):
    costs = ot.dist(x, y, "euclidean" if p == 1 else "sqeuclidean")
    return ot.emd2(np.asarray(a, x.dtype), np.asarray(b, x.dtype), costs, numItermax=10**9) ** (1 / p)


def shares(count, rng):
    weights = rng.random(count)
    return weights / weights.sum()


def general(options):
    """Real pairs with weights or unequal sizes, and their bare matrices."""
    shapes = clouds_of(options.shapes)
    rng = np.random.default_rng(0)
    rows = []
    for (name, size, has_weights), p in itertools.product(KINDS, (1, 2)):
        seconds = []
        for first, second in rng.choice(len(shapes), (PAIRS, 2), replace=False):
            x = shapes[first]
            y = shapes[second][:size]
            a, b = (shares(len(cloud), rng) if has_weights else np.full(len(cloud), 1 / len(cloud)) for cloud in (x, y))
            weights = {"x_weights": a, "y_weights": b} if has_weights else {}
            costs = cdist(x, y) ** p
            runs = [timed(ot.emd2, a, b, costs, numItermax=10**9), timed(solve_transport, costs, **weights)]
            runs += [timed(optimal_transport, x, y, p=p, tolerance=tolerance, **weights) for tolerance in (1e-3, 0)]
            assert (
                abs(runs[1][1].distance / runs[0][1] - 1) < 1e-9
                and abs(runs[3][1].distance ** p / runs[0][1] - 1) < 1e-9
            )
            seconds.append([taken for taken, _ in runs])
        pot, matrix, usual, exact = np.array(seconds).T
        rows.append(
            [f"{name}, p = {p}", 1000 * pot.mean(), *(geometric_mean(pot / ours) for ours in (usual, exact, matrix))]
        )
    rows.append(["all", *map(geometric_mean, np.array([row[1:] for row in rows]).T)])
    print_table(["pairs", "POT, ms", "faster by", "exact, by", "bare matrix, exact, by"], rows)


def against_pot(n, dim, has_weights):
    """How many times faster an exact plan is, for Gaussian points against uniform ones."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((n, dim))
    y = 2 * rng.random((n, dim))
    a, b = (shares(n, rng), shares(n, rng)) if has_weights else (None, None)
    jobs = {
        "pot": partial(by_pot, x, y, 2, *([a, b] if has_weights else [])),
        "ours": partial(optimal_transport, x, y, p=2, tolerance=0, x_weights=a, y_weights=b),
    }
    seconds = side_by_side(jobs, 0.5) if n <= 512 else {name: timed(job)[0] for name, job in jobs.items()}
    return seconds["pot"] / seconds["ours"]


def minibatch(options):
    """Noise against images, as in flow matching. POT gets the same arrays or tensors."""
    rng = np.random.default_rng(0)
    rows = []
    for dtype, kind in itertools.product((np.float32, np.float64), (np.asarray, torch.from_numpy)):
        x = kind(rng.standard_normal((256, 3072)).astype(dtype))
        y = kind(2 * rng.random((256, 3072)).astype(dtype))
        masses = kind(np.full(256, 1 / 256, dtype))
        jobs = {door: partial(door, x, y, p=2, tolerance=0) for door in (optimal_transport, optimal_matching)}
        jobs["pot"] = lambda x=x, y=y, masses=masses: ot.emd(masses, masses, ot.dist(x, y))
        *ours, pot = side_by_side(jobs, 2).values()
        rows.append([f"{type(x).__name__}, {dtype.__name__}", 1000 * pot, *(pot / seconds for seconds in ours)])
    print_table(["n = 256, d = 3072", "POT, ms", "optimal_transport is faster by", "optimal_matching"], rows)


def grid(options):
    figure = new_figure(10, 3.8)
    for has_weights, axes in zip((False, True), figure.subplots(1, 2)):
        ratios = np.array([[against_pot(n, dim, has_weights) for dim in DIMENSIONS] for n in SIZES])
        title = "random weights" if has_weights else "no weights"
        print_table([title, *map(str, DIMENSIONS)], [[n, *row] for n, row in zip(SIZES, ratios.tolist())])
        axes.imshow(np.log(ratios), cmap="RdBu", vmin=-5, vmax=5, aspect="auto")
        for (row, column), ratio in np.ndenumerate(ratios):
            text = f"{ratio:.1f}" if ratio < 10 else f"{ratio:.0f}"
            axes.text(column, row, text, ha="center", va="center", color="white" if ratio > 20 else "black")
        axes.set_xticks(range(len(DIMENSIONS)), DIMENSIONS)
        axes.set_yticks(range(len(SIZES)), SIZES)
        axes.set(title=f"Times as fast as POT, {title}", xlabel="dimensions", ylabel="points in each cloud")
    if options.picture:
        save_figure(figure, options.picture)


def clouds_of(path, category=None):
    clouds = open_dataset(path, Sampling(2048))
    clouds = clouds.of_classes([category], "categories") if category else clouds
    return [in_unit_ball(cloud) for cloud in clouds]


def pairs(options):
    shapes = clouds_of(options.shapes)
    rows = []
    shapes = [shapes[number] for number in np.random.default_rng(0).permutation(len(shapes))[: 3 * PAIRS]]
    kinds = {"unrelated shapes": list(zip(shapes[:PAIRS], shapes[PAIRS:]))}
    if options.run:
        kinds["reconstructions"] = list(zip(load_model(options.run).reconstruct(shapes[-PAIRS:]), shapes[-PAIRS:]))
    totals = np.zeros(3)
    for name, chosen in kinds.items():
        for p in (1, 2):
            seconds = np.zeros(3)
            worst = 0.0
            for x, y in chosen:
                runs = [timed(by_pot, x, y, p), *(timed(optimal_matching, x, y, p=p, tolerance=t) for t in (1e-3, 0))]
                (_, true), (_, usual), (_, exact) = runs
                assert abs(exact.distance / true - 1) < 1e-7
                seconds += [taken for taken, _ in runs]
                worst = max(worst, float(usual.distance / true - 1))
            totals += seconds
            rows.append([f"{name}, p = {p}", *(1000 * seconds / PAIRS), *(seconds[0] / seconds[1:]), worst])
    rows.append(["all", *(1000 * totals / PAIRS / len(rows)), *(totals[0] / totals[1:]), ""])
    print_table(["2048 points", "POT, ms", "ours", "ours, exact", "faster by", "exact, by", "largest error"], rows)


def score_sets(samples, reference):
    metric = GenerationScores()
    metric.update(samples, real=False)
    metric.update(reference, real=True)
    seconds, _ = timed(metric.compute)
    count = len(samples) + len(reference)
    loop = np.mean([timed(by_pot, x, y)[0] for x, y in zip(samples[:10], reference)]) * count * (count - 1) / 2
    row = [f"{len(samples)} against {len(reference)}, {len(samples[0])} points", seconds, loop, loop / seconds]
    print_table(["all six scores", "seconds", "a loop over POT, from ten pairs", "faster by"], [row])


def generation(options):
    chairs = clouds_of(options.chairs, "chair")
    score_sets(chairs[:200], chairs[200:400])


def doubled(cloud):
    """Each point, and one on the way to a neighbour."""
    neighbours = KDTree(cloud).query(cloud, [4])[1][:, 0]
    shares = np.random.default_rng(0).uniform(0.3, 0.7, (len(cloud), 1))
    return np.concatenate([cloud, cloud + shares * (cloud[neighbours] - cloud)])


def protocol(options):
    """ModelNet40 has 989 chairs, so some samples are mirrored and stretched copies. Clouds of 1024 are doubled."""
    chairs = [doubled(cloud) if len(cloud) == 1024 else cloud for cloud in clouds_of(options.chairs, "chair")]
    samples = chairs[662:] + [in_unit_ball(cloud * [-1.15, 1, 0.9]) for cloud in chairs]
    score_sets(samples[:662], chairs[:662])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("--shapes", "--chairs", "--run", "--picture"):
        parser.add_argument(name, type=Path, required=name in ("--shapes", "--chairs"))
    options, parts = parse_with_parts(parser, [pairs, general, minibatch, grid, generation, protocol])
    torch.set_num_threads(1)
    for tolerance in (1e-3, 0):  # not timed: compiling
        optimal_matching(*torch.rand(2, 300, 3).double(), tolerance=tolerance)
    threadpool_limits(1)
    optimal_matching(*np.random.default_rng(0).random((2, 1000, 3)))
    for dim, dtype in itertools.product((3, 600), (np.float32, np.float64)):
        x = np.random.default_rng(0).random((300, dim)).astype(dtype)
        optimal_transport(x[:200], x[100:] + 1, x_weights=np.arange(200.0), tolerance=0)
    warm = GenerationScores()
    for real in (False, True):
        warm.update(torch.rand(3, 300, 3).double(), real=real)
    warm.compute()
    for part in parts:
        part(options)


if __name__ == "__main__":
    main()
