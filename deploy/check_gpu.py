"""The first trial of a GPU: checks and times every kernel, trains both recipes, and writes one report.

It runs from a copy of the repository, with no install and no network, and ends within eight minutes. It needs torch,
Triton, Lightning, Numba, SciPy and h5py. The exit code is 0 if every check passed.
"""

import argparse
import itertools
import os
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
SECONDS = 440
sys.path.insert(0, str(ROOT))


def free_name() -> Path:
    names = (Path(f"gpu_report{f'_{number}' if number > 1 else ''}.md") for number in itertools.count(1))
    return next(name for name in names if not name.exists())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", help="cpu rehearses it in Triton's interpreter (default: cuda)")
    parser.add_argument("-o", "--output", type=Path, help="a new file for the report (default: gpu_report.md)")
    options = parser.parse_args()
    output = options.output or free_name()
    if options.device.partition(":")[0] not in ("cuda", "cpu"):
        parser.error(f"--device is '{options.device}'. Use cuda, cuda:N or cpu.")
    if output.exists() or not os.access(output.absolute().parent, os.W_OK):
        parser.error(f"{output} exists, or its folder cannot be written. Name another file with --output.")
    if options.device == "cpu":
        os.environ |= {"TRITON_INTERPRET": "1", "BOSW_BACKEND": "triton"}
    print("Checking. This takes a few minutes.", file=sys.stderr)

    from bosw_lightning.core.storage import atomic
    from bosw_lightning.diagnosis.report import check_device

    with tempfile.TemporaryDirectory() as cache:
        os.environ["BOSW_CACHE"] = cache
        report, has_passed = check_device(options.device, SECONDS)
    print(report)
    with atomic(output) as partial:
        partial.write_text(report, encoding="utf-8")
    print(f"Wrote {output}.", file=sys.stderr)
    return 0 if has_passed else 1


if __name__ == "__main__":
    sys.exit(main())
