"""Times this checkout beside another, in turns: python benchmarks/versions.py OTHER_CHECKOUT SHAPENET."""

import itertools
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch
from measure import print_table, side_by_side

ROUNDS = 3


def times_here(shapes):
    import bosw_lightning as bosw

    torch.set_num_threads(1)
    clouds = torch.from_numpy(np.load(shapes)["data"]).float()
    x = clouds[:16].clone().requires_grad_()
    y = clouds[16:32]
    loader = bosw.PointCloudDataModule(shapes, batch_size=32, rotate=True, jitter=0.01).train_dataloader()
    jobs = {
        "SW, 16 pairs": lambda: bosw.sliced_wasserstein(x, y).sum().backward(),
        "Chamfer, 16 pairs": lambda: bosw.chamfer_distance(x, y).sum().backward(),
        "transport, 16 pairs": lambda: bosw.earth_movers_distance(x, y),
        "exact transport, 16 pairs": lambda: bosw.earth_movers_distance(x, y, p=2, tolerance=0),
        "the loader, an epoch": lambda: list(loader),
    }
    return side_by_side(jobs)


def main():
    if sys.argv[1] == "--here":
        print(json.dumps(times_here(sys.argv[2])))
        return
    other, shapes = sys.argv[1:]
    runs = {other: [], str(Path(__file__).resolve().parent.parent): []}
    for _, checkout in itertools.product(range(ROUNDS), runs):
        command = [sys.executable, __file__, "--here", shapes]
        runs[checkout].append(json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": checkout})))
    rows = [[name, *(1000 * min(run[name] for run in found) for found in runs.values())] for name in runs[other][0]]
    print_table(["ms", "the other", "this one"], rows)


if __name__ == "__main__":
    main()
