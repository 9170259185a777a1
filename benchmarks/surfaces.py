"""Times distances to meshes against libigl, and `bosw score` against SciPy. One thread each.

python benchmarks/surfaces.py --cad MODELNET10 --dense MESH [--only PART ...]
"""

import argparse
import itertools
import json
import os
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from bosw_lightning.core.scoring.placing import into_unit_ball

os.environ |= {"OMP_NUM_THREADS": "1", "IGL_NUM_THREADS": "1"}

import igl
import trimesh
from measure import in_new_process, parse_with_parts, print_table, side_by_side

from bosw_lightning import distance_to_mesh
from bosw_lightning.core.io import Shape, read_shape, write_cloud

QUERIES = 200_000
NOISE = 0.002
SCIPY_SCRIPT = """
import sys, numpy as np
from scipy.spatial import cKDTree
x, y = np.load(sys.argv[1]), np.load(sys.argv[2])
print((cKDTree(y).query(x)[0].mean() + cKDTree(x).query(y)[0].mean()) / 2)
"""


def in_unit_ball(path):
    mesh = read_shape(path)
    return mesh.moved(into_unit_ball(mesh))


def noisy(mesh, count, rng, noise=NOISE):
    return mesh.cloud(count, int(rng.integers(1 << 30))) + noise * rng.standard_normal((count, 3))


def meshes(options):
    rng = np.random.default_rng(0)
    dense = in_unit_ball(options.dense)
    finer = trimesh.Trimesh(dense.points, dense.triangles).subdivide().subdivide()
    kinds = {
        "CAD meshes": [in_unit_ball(path) for path in sorted(options.cad.rglob("*.off"))[::4]],
        "a scanned mesh": [dense],
        "the same, subdivided twice": [Shape(np.array(finer.vertices), np.array(finer.faces))],
    }
    rows = []
    for (name, group), noise in itertools.product(kinds.items(), (NOISE, 0.03)):
        seconds = []
        error = 0.0
        for mesh in group:
            given = noisy(mesh, QUERIES, rng, noise), mesh.points, mesh.triangles.astype(np.int64)
            jobs = {"ours": partial(distance_to_mesh, *given), "igl": partial(igl.point_mesh_squared_distance, *given)}
            seconds.append(list(side_by_side(jobs, 0).values()))
            error = max(error, np.abs(jobs["ours"]() - np.sqrt(jobs["igl"]()[0])).max())
        ours, theirs = 1000 * np.array(seconds).T
        faces = "-".join(map(str, sorted({pick(len(mesh.triangles) for mesh in group) for pick in (min, max)})))
        rows.append(
            [
                f"{name}, noise {noise}",
                faces,
                theirs.mean(),
                ours.mean(),
                theirs.sum() / ours.sum(),
                min(theirs / ours),
                error,
            ]
        )
    print_table(["200,000 points", "faces", "libigl, ms", "ours", "faster by", "at least", "largest gap"], rows)


def command(options):
    mesh = in_unit_ball(options.dense)
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        small = [Path(folder, name) for name in ("a.ply", "b.ply")]
        for path in small:
            write_cloud(path, noisy(mesh, 2048, rng))
        jobs = {
            "bosw score, 2048 points": ["-m", "bosw_lightning", "score", *small],
            "import torch": ["-c", "import torch"],
        }
        runs = [[in_new_process(*words)[:2] for words in jobs.values()] for _ in range(8)]
        rows = [[name, *found] for name, found in zip(jobs, np.median(runs[1:], 0).tolist())]

        large = [Path(folder, name) for name in ("a.npy", "b.npy")]
        for count in (2_000_000, 20_000_000):
            for path in large:
                np.save(path, noisy(mesh, count, rng).astype(np.float32))
            *ours, report = in_new_process("-m", "bosw_lightning", "score", *large, "--no_emd", "--json")
            rows.append([f"bosw score --no_emd, {count:,} points", *ours])
            if count < 10_000_000:
                *theirs, printed = in_new_process("-c", SCIPY_SCRIPT, *large)
                assert abs(json.loads(report)["cd_l1"] / float(printed) - 1) < 1e-9
                rows.append([f"a script on cKDTree, {count:,} points", *theirs])
    print_table(["the whole process", "seconds", "peak GB"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cad", type=Path, required=True)
    parser.add_argument("--dense", type=Path, required=True)
    options, parts = parse_with_parts(parser, [meshes, command])
    for part in parts:
        part(options)


if __name__ == "__main__":
    main()
