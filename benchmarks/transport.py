"""Times optimal transport and the scores of a generator against POT, with one thread on each side.

python benchmarks/transport.py --shapes SHAPENET --chairs MODELNET40 [--run RUN] [--only PART ...]

SHAPENET holds clouds of 2048 points. With RUN, an autoencoder of that size, half of the pairs are reconstructions.
"""

import argparse
import resource
import time
from pathlib import Path

import numpy as np
import ot
import torch
from measure import print_table
from scipy.spatial import KDTree

from bosw_lightning import GenerationScores, load_model, optimal_matching
from bosw_lightning.core.datasets.demo import demo_cloud
from bosw_lightning.core.datasets.opening import open_dataset
from bosw_lightning.core.datasets.prepare import Sampling
from bosw_lightning.core.frames import in_unit_ball

PAIRS = 5


def timed(function, *args, **options):
    began = time.perf_counter()
    result = function(*args, **options)
    return time.perf_counter() - began, result


def by_pot(x, y, p=1):
    costs = ot.dist(x, y, "euclidean" if p == 1 else "sqeuclidean")
    return ot.emd2([], [], costs, numItermax=10**9) ** (1 / p)


def clouds_of(path, category=None):
    clouds = open_dataset(path, Sampling(2048))
    clouds = clouds.of_classes([category], "categories") if category else clouds
    return [in_unit_ball(cloud) for cloud in clouds]


def pairs(options):
    shapes = clouds_of(options.shapes)
    rows = []
    shapes = [shapes[at] for at in np.random.default_rng(0).permutation(len(shapes))[: 3 * PAIRS]]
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


def large(options):
    """Run it first, since the peak of memory only ever rises."""
    chosen = [(demo_cloud(at, 16_384), demo_cloud(at + 1, 16_384)) for at in range(0, 2 * PAIRS, 2)]
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    ours = [np.mean([timed(optimal_matching, x, y, p=p)[0] for x, y in chosen]) for p in (1, 2)]
    added = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    pots = [np.mean([timed(by_pot, x[::8], y[::8], p)[0] for x, y in chosen]) for p in (1, 2)]
    rows = [[p, own, pot, own / pot, added] for p, own, pot in zip((1, 2), ours, pots)]
    print_table(["p", "16,384 points, s", "POT on 2048 of them", "ratio", "MB added to the peak"], rows)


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
    parts = {part.__name__: part for part in (large, pairs, generation, protocol)}
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("--shapes", "--chairs", "--run"):
        parser.add_argument(name, type=Path, required=name != "--run")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    options = parser.parse_args()
    torch.set_num_threads(1)
    for tolerance in (1e-3, 0):  # not timed: compiling
        optimal_matching(*torch.rand(2, 300, 3).double(), tolerance=tolerance)
    warm = GenerationScores()
    for real in (False, True):
        warm.update(torch.rand(3, 300, 3).double(), real=real)
    warm.compute()
    for name in options.only:
        parts[name](options)


if __name__ == "__main__":
    main()
