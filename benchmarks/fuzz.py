"""Fuzzes one reader with atheris (pip install atheris). Each input must give points or our one-line error.

python benchmarks/fuzz.py .ply SAMPLES [--seconds 120]     SAMPLES is a folder with some files of that kind

The names shapes.csv and train.txt stand for a manifest and a split list, in a folder that holds a.xyz and b/c.xyz.
"""

import argparse
import logging
import shutil
import sys
import tempfile
from pathlib import Path

import atheris
import numpy as np

with atheris.instrument_imports(include=["bosw_lightning"]):
    from bosw_lightning.core.datasets.listing import list_folder
    from bosw_lightning.core.datasets.prepare import Sampling
    from bosw_lightning.core.datasets.table import is_manifest, read_manifest
    from bosw_lightning.core.errors import BoswError, printable
    from bosw_lightning.core.io import read_shape


def read(file):
    if file.name == "shapes.csv":
        assert not is_manifest(file) or read_manifest(file).rows
    elif file.stem == "train":
        assert list_folder(file.parent, Sampling(10)).rows
    else:
        assert np.isfinite(read_shape(file).cloud(10)).all()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ending", help="such as .ply, or points3D.txt")
    parser.add_argument("samples", type=Path)
    parser.add_argument("--seconds", type=int, default=120)
    options = parser.parse_args()
    home = Path(tempfile.mkdtemp(prefix="bosw-fuzz-"))
    (corpus := home / "corpus").mkdir()
    for number, sample in enumerate(options.samples.rglob(f"*{options.ending}")):
        if sample.stat().st_size < 20_000:
            shutil.copyfile(sample, corpus / str(number))
    (folder := home / "set" / "b").mkdir(parents=True)
    for name in ("../a.xyz", "c.xyz"):
        np.savetxt(folder / name, np.arange(90).reshape(30, 3) / 7)
    file = folder.parent / (f"input{options.ending}" if options.ending.startswith(".") else options.ending)
    logging.disable(logging.WARNING)

    def attempt(data):
        file.write_bytes(data)
        try:
            read(file)
        except BoswError as error:
            text = str(error)
            assert text.startswith(str(file.parent)) and printable(text) == text and "memory" not in text, error

    limits = [f"-max_total_time={options.seconds}", "-rss_limit_mb=1000", "-timeout=5", f"-artifact_prefix={home}/"]
    atheris.Setup([sys.argv[0], str(corpus), *limits], attempt)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
