"""Completes simulated depth scans of a dataset's held-out meshes, and says how much nearer the whole shapes they get.

python benchmarks/completion.py RUN MESHES [--picture completion.png]      without MESHES, on generated shapes
"""

import argparse
import time
from pathlib import Path

import numpy as np
from measure import print_table
from scipy.ndimage import minimum_filter
from scipy.spatial.transform import Rotation

from bosw_lightning import load_model, score
from bosw_lightning.core.datasets.demo import demo_cloud
from bosw_lightning.core.datasets.opening import open_dataset
from bosw_lightning.core.datasets.prepare import Sampling
from bosw_lightning.core.frames import in_unit_ball
from bosw_lightning.core.io.read import read_shape
from bosw_lightning.core.io.shape import Shape
from bosw_lightning.core.plotting import Drawn, draw_clouds
from bosw_lightning.core.rendering import ADDED, PLAIN
from bosw_lightning.core.scoring.distances import voxel_means

DENSE = 100_000
PIXELS = 160
SCORED = 16_384
NOISE = 0.005
GRID = 0.008  # of the whole shape's longest side
SIDES = {"one view": [0], "three views, nearly whole": [0, 110, -110]}  # the cameras' headings


def dense_shapes(meshes):
    """Y up, and in the unit ball."""
    if meshes is None:
        return [demo_cloud(10_000 + at, DENSE) for at in range(14)]
    clouds = open_dataset(meshes, Sampling(DENSE, DENSE)).held_out()
    upright = Rotation.from_euler("x", -90 if clouds.up_axis == "z" else 0, degrees=True)
    return [upright.apply(in_unit_ball(cloud)) for cloud in clouds]


def wire_frame(rng):
    """Thin rods between random joints, like a bicycle or a rack: mostly air."""
    joints = rng.uniform(-1, 1, (8, 3)) * [1, 0.7, rng.uniform(0.15, 1)]
    starts, ends = (joints[side] for side in (np.arange(8), rng.permutation(8)))
    rods = rng.integers(8, size=DENSE)
    along = starts[rods] + rng.random((DENSE, 1)) * (ends - starts)[rods]
    around = rng.standard_normal((DENSE, 3))
    around /= np.linalg.norm(around, axis=1, keepdims=True)
    return in_unit_ball(along + rng.uniform(0.015, 0.06, (8, 1))[rods] * around)


def bent_sheet(rng):
    """It has no back, although one view of it looks like the front of a solid."""
    flat = rng.uniform(-1, 1, (DENSE, 2)) * rng.uniform(0.3, 1, 2)
    return in_unit_ball(np.column_stack([flat, np.square(flat) @ rng.uniform(-0.6, 0.6, 2)]))


def seen_from(cloud, heading):
    """One point for each pixel of a far camera. This is not the camera that training uses."""
    turned = Rotation.from_euler("y", heading, degrees=True).apply(cloud)
    column, row = ((turned[:, :2] + 1) * (PIXELS - 1) / 2).astype(int).T
    depths = np.full((PIXELS, PIXELS), np.inf)
    np.minimum.at(depths, (column, row), -turned[:, 2])
    is_front = -turned[:, 2] == depths[column, row]
    return cloud[is_front & (-turned[:, 2] < minimum_filter(depths, 3)[column, row] + 0.06)]


def scans_of(shapes, headings, rng):
    """Each scan with its whole shape, in the first camera's frame."""
    for shape in shapes:
        whole = Rotation.from_euler("yx", [rng.uniform(0, 360), rng.uniform(0, 45)], degrees=True).apply(shape)
        scan = np.concatenate([seen_from(whole, heading) for heading in headings])
        yield scan + NOISE * rng.standard_normal(scan.shape), rng.permutation(whole)[:SCORED]


def error(cloud, whole, grid):
    """With a ``grid``, the cloud is first thinned, so that dense measured points cannot outnumber the added ones."""
    points = voxel_means(Shape(cloud), grid * np.ptp(whole, axis=0).max()).points if grid else cloud
    return score(points, whole, no_emd=True, n_points=64)["cd_l1"]


def rows_for(name, scans, completions, wholes):
    for grid, label in ((0, name), (GRID, f"{name}, on a grid")):
        before, after = (np.array([error(*pair, grid) for pair in zip(side, wholes)]) for side in (scans, completions))
        yield [label, len(scans), before.mean(), after.mean(), after.mean() / before.mean(), max(after / before)]


def draw(path, pairs, completions):
    rows = {
        "scan": [scan for scan, _ in pairs],
        "completed": [
            Drawn(completion.points, np.where(completion.added[:, None], ADDED, PLAIN)) for completion in completions
        ],
        "whole": [whole for _, whole in pairs],
    }
    draw_clouds(path, {name: clouds[:7] for name, clouds in rows.items()})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run")
    parser.add_argument("meshes", type=Path, nargs="?")
    parser.add_argument("--picture", type=Path)
    parser.add_argument(
        "--real", type=Path, help="a folder with real scans in partial/, and their objects in complete/"
    )
    options = parser.parse_args()
    rng = np.random.default_rng(1)
    model = load_model(options.run)
    shapes = dense_shapes(options.meshes)
    rows = []

    for name, headings in SIDES.items():
        pairs = list(scans_of(shapes, headings, rng))
        scans, wholes = map(list, zip(*pairs))
        completions = [model.complete(scan) for scan in scans]
        rows += rows_for(name, scans, [completion.points for completion in completions], wholes)
        if options.picture and len(headings) == 1:
            draw(options.picture, pairs, completions)
    for name, make in (("wire frames", wire_frame), ("bent sheets", bent_sheet)):
        scans, wholes = zip(*scans_of([make(rng) for _ in range(20)], [0], rng))
        rows += rows_for(name, scans, [model.complete(scan).points for scan in scans], wholes)
    if options.real:
        names = sorted(path.name for path in (options.real / "partial").iterdir())
        scans, wholes = (
            [read_shape(options.real / side / name).points for name in names] for side in ("partial", "complete")
        )
        rows += rows_for("real scans", scans, [model.complete(scan).points for scan in scans], wholes)
    print_table(["cd_l1", "scans", "of the scan", "completed", "ratio", "worst ratio"], rows)

    scan = seen_from(shapes[0], 0)
    million = scan[rng.integers(len(scan), size=1_000_000)] + NOISE * rng.standard_normal((1_000_000, 3))
    began = time.perf_counter()
    added = model.complete(million).added.sum()
    print(f"A million points took {time.perf_counter() - began:.1f} s, and got {added:,} more.")


if __name__ == "__main__":
    main()
