"""The first trial of a GPU: `bosw doctor --full`, from a copy of the repository, with no install and no network.

It ends within eight minutes, and needs torch, Triton, Lightning, Numba, SciPy and h5py. The exit code is 0 if every
check passed. With --device cpu it is a rehearsal in Triton's interpreter, whose times say nothing of a GPU.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", help="cuda, cuda:N or cpu (default: cuda)")
    parser.add_argument("-o", "--output", help="a new file for the report (default: gpu_report.md)")
    options = parser.parse_args()
    if options.device == "cpu":
        os.environ |= {"TRITON_INTERPRET": "1", "BOSW_BACKEND": "triton"}
    from bosw_lightning import cli

    output = [f"--output={options.output}"] if options.output else []
    with tempfile.TemporaryDirectory() as cache:
        os.environ["BOSW_CACHE"] = cache
        return cli.run(["doctor", "--full", f"--device={options.device}", *output])


if __name__ == "__main__":
    sys.exit(main())
