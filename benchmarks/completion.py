"""Cuts one side off each test shape, completes it, and measures how near the missing points now are.

python benchmarks/completion.py RUN DATA [--crop 0.4] [--picture completion.png]
"""

import argparse
from pathlib import Path

import numpy as np
from measure import print_table
from scipy.spatial import KDTree

from bosw_lightning import load_model
from bosw_lightning.data.opening import open_dataset
from bosw_lightning.data.prepare import Sampling
from bosw_lightning.plotting import draw_clouds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run")
    parser.add_argument("data", type=Path)
    parser.add_argument("--crop", type=float, default=0.4)
    parser.add_argument("--picture", type=Path)
    options, rng = parser.parse_args(), np.random.default_rng(1)
    wholes = [
        cloud[(cloud @ rng.standard_normal(3)).argsort()]
        for cloud in open_dataset(options.data, Sampling(2048)).held_out()
    ]
    cuts = [round(len(cloud) * (1 - options.crop)) for cloud in wholes]
    scans = [rng.permutation(cloud[:cut]) for cloud, cut in zip(wholes, cuts)]
    outputs = load_model(options.run).reconstruct(scans)
    gaps = [
        [KDTree(cloud).query(whole[cut:])[0].mean() for cloud in pair]
        for whole, cut, *pair in zip(wholes, cuts, scans, outputs)
    ]
    before, after = np.mean(gaps, 0).tolist()
    print_table(
        ["shapes", "missing points to the input", "to the output", "ratio"],
        [[len(wholes), before, after, after / before]],
    )
    if options.picture:
        rows = {"input": scans, "completion": outputs, "whole": wholes}
        draw_clouds(options.picture, {name: clouds[:: -(-len(wholes) // 8)] for name, clouds in rows.items()})


if __name__ == "__main__":
    main()
