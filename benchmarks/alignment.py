"""Counts how often `--align` is right, refuses, or is wrong without saying so.

python benchmarks/alignment.py --cad MODELNET10 --scans REDWOOD [--split test] [--seed 0] [--only PART ...]

A pose is right if it puts the object where the true pose does, or on the target as closely as that does, as a
symmetry would. A free scale must also be right to 2%. A rough output is right if its Chamfer distance is at most a
tenth above that of its true pose.
"""

import argparse
import math
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from measure import parse_with_parts, print_table
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from bosw_lightning import distance_to_mesh
from bosw_lightning.core.datasets.opening import open_dataset
from bosw_lightning.core.datasets.prepare import Sampling
from bosw_lightning.core.io import Shape, read_shape
from bosw_lightning.core.scoring.alignment import NoPose
from bosw_lightning.core.scoring.alignment.search import align
from bosw_lightning.core.scoring.placing import into_unit_ball

NOISE = 0.003  # all shapes are in the unit ball


class Case(NamedTuple):
    """In the true pose."""

    part: np.ndarray
    target: Shape
    clutter: np.ndarray = np.empty((0, 3))
    has_scale: bool = False
    is_moved: bool = True
    is_rough: bool = False


def in_unit_ball(path):
    shape = read_shape(path)
    return shape.moved(into_unit_ball(shape))


def meshes(options):
    return [in_unit_ball(path) for path in sorted(options.cad.glob(f"*/{options.split}/*.off"))]


def noisy(points, rng, noise=NOISE):
    return points + noise * rng.standard_normal(points.shape)


def seen(points, rng):
    """Which points two cameras above the horizon see. Z is up."""
    is_seen = np.zeros(len(points), bool)
    first = rng.uniform(0, 360)
    for around in (first, first + rng.uniform(50, 130)):
        view = Rotation.from_euler("zx", [around, -rng.uniform(40, 75)], degrees=True).apply(points)
        pixels = np.unique((view[:, :2] // 0.025) @ [1, 1000], return_inverse=True)[1]
        nearest = np.full(pixels.max() + 1, -np.inf)
        np.maximum.at(nearest, pixels, view[:, 2])
        is_seen |= view[:, 2] > nearest[pixels] - 0.03
    return is_seen


def table_under(mesh, count, rng):
    return np.column_stack(
        [rng.uniform(-1, 1, (count, 2)) * rng.uniform(0.9, 1.3), np.full(count, mesh.corners[:, 2].min())]
    )


def scan(mesh, has_table, rng):
    points = np.vstack([mesh.cloud(120_000, rng.integers(1 << 30)), table_under(mesh, 80_000 * has_table, rng)])
    kept = rng.permutation(np.flatnonzero(seen(points, rng)))[:30_000]
    return noisy(points[kept[kept < 120_000]], rng), noisy(points[kept[kept >= 120_000]], rng)


def partial(options, rng):
    """CAD meshes seen from two cameras"""
    return [Case(scan(mesh, False, rng)[0], mesh) for mesh in meshes(options)]


def table(options, rng):
    """the same, on a table"""
    return [Case(part, mesh, clutter) for mesh in meshes(options) for part, clutter in [scan(mesh, True, rng)]]


def whole(options, rng):
    """whole shapes, with a free scale"""
    return [Case(noisy(mesh.cloud(5000), rng), mesh, has_scale=True) for mesh in meshes(options)]


def floaters(options, rng):
    """a free scale, with 5% floaters and a table"""
    return [
        Case(
            noisy(mesh.cloud(20_000), rng),
            mesh,
            np.vstack([rng.uniform(-3, 3, (1000, 3)), noisy(table_under(mesh, 10_000, rng), rng)]),
            has_scale=True,
        )
        for mesh in meshes(options)
    ]


def scaled_partial(options, rng):
    """a free scale, seen from two cameras on a table, with floaters"""
    return [
        case._replace(clutter=np.vstack([case.clutter, rng.uniform(-3, 3, (1000, 3))]), has_scale=True)
        for case in table(options, rng)
    ]


def rough(options, rng):
    """blurred and bent clouds of 1024 points, half with a free scale"""
    cases = []
    for number, mesh in enumerate(meshes(options)):
        points = mesh.cloud(1024, 1)
        points = points[KDTree(points).query(points, 12)[1]].mean(1)
        points += 0.03 * np.sin(points @ rng.normal(0, 2, (3, 3)) + rng.uniform(0, 6, 3))
        cases.append(
            Case(noisy(points, rng, 0.025), Shape(mesh.cloud(2048, 2)), has_scale=number % 2 == 1, is_rough=True)
        )
    return cases


def network(options, rng):
    """a small network's outputs, half with a free scale"""
    outputs, targets = (open_dataset(path, Sampling(2048)) for path in options.outputs)
    numbers = rng.choice(len(outputs), 20, replace=False)
    return [
        Case(outputs[at], Shape(targets[at]), has_scale=count % 2 == 1, is_rough=True)
        for count, at in enumerate(numbers)
    ]


def real(options, rng):
    """real depth scans, against scans of the whole objects"""
    pairs = [
        (read_shape(path), read_shape(options.scans / "complete" / path.name))
        for path in sorted(options.scans.glob("partial/*"))
    ]
    return [
        Case(part.moved(into_unit_ball(target)).points, target.moved(into_unit_ball(target))) for part, target in pairs
    ]


def overlapping(options, rng):
    """real scans, cut in two that overlap by a third"""
    cases = []
    for path in sorted(options.scans.rglob("*.ply")):
        for _ in range(2):
            points = rng.permutation(in_unit_ball(path).points)
            shares = (points @ rng.standard_normal(3)).argsort().argsort() / len(points)
            first, second = points[::2][shares[::2] < 0.6], points[1::2][shares[1::2] > 0.4]
            cases.append(Case(noisy(first, rng, NOISE / 2), Shape(noisy(second, rng, NOISE / 2))))
    return cases


def in_place(options, rng):
    """the same, already in place"""
    return [case._replace(is_moved=False) for case in overlapping(options, rng)]


def unrelated(options, rng):
    """a scan of another class of shape, for which no pose is right"""
    shapes = meshes(options)
    return [Case(scan(mesh, False, rng)[0], shapes[number - 7]) for number, mesh in enumerate(shapes)]


def random_pose(case, rng):
    pose = np.eye(4)
    if case.is_moved:
        pose[:3, :3] = math.exp(case.has_scale * rng.uniform(-2, 2)) * Rotation.random(rng=rng).as_matrix()
        pose[:3, 3] = rng.uniform(-5, 5, 3)
    return pose


def distances_to(target, points):
    if target.is_mesh:
        return distance_to_mesh(points, target.points, target.triangles)
    return KDTree(target.points).query(points)[0]


def is_right(case, error):
    """``error`` is the true pose's inverse times the one that was found."""
    part = case.part[:3000]
    image = Shape(part).moved(error).points
    before, after = (distances_to(case.target, points) for points in (part, image))
    if case.is_rough:
        back = [distances_to(Shape(points), case.target.points).mean() for points in (part, image)]
        return after.mean() + back[1] < 1.1 * (before.mean() + back[0])
    is_there = np.linalg.norm(image - part, axis=1).mean() < 0.03 or np.mean(after < 5 * NOISE) > 0.98
    return is_there and abs(np.linalg.norm(error[:3, 0]) - 1) < 0.02


def outcome(case, rng):
    pose = random_pose(case, rng)
    output = Shape(rng.permutation(np.vstack([case.part, case.clutter]))).moved(pose)
    try:
        transform = align(output, case.target, case.has_scale, in_place=False).transform
    except NoPose:
        return "refused"
    return "right" if is_right(case, transform @ pose) else "wrong"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cad", type=Path, required=True)
    parser.add_argument("--scans", type=Path, required=True)
    parser.add_argument("--split", default="test")
    parser.add_argument("--seed", type=int, default=0)
    kinds = [whole, rough, partial, table, floaters, scaled_partial, real, overlapping, in_place, unrelated]
    parser.add_argument("--outputs", type=Path, nargs=2, help="for network: its outputs, and their targets")
    options, parts = parse_with_parts(parser, kinds, [network])
    rows = []
    for part in parts:
        rng = np.random.default_rng([options.seed, [*kinds, network].index(part)])
        cases = part(options, rng)
        began = time.perf_counter()
        outcomes = [outcome(case, rng) for case in cases]
        counts = map(outcomes.count, ("right", "refused", "wrong"))
        rows.append([part.__doc__, *counts, (time.perf_counter() - began) / len(cases)])
    print_table(["pairs", "right", "refused", "wrong", "seconds each"], rows)


if __name__ == "__main__":
    main()
