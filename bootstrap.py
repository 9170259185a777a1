"""Sets up `.venv` with the tested versions, then runs something in it. It needs nothing but Python.

python bootstrap.py                                  only set up
python bootstrap.py train --config ae_abosw.yaml     any `bosw` command
python bootstrap.py test                             the tests; further arguments go to pytest
"""

import hashlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
HOME = ROOT / ".venv"
PYTHON = str(HOME / ("Scripts/python.exe" if os.name == "nt" else "bin/python"))
TORCH_WHEELS = "https://download.pytorch.org/whl"
BUILDS = ("cpu", "cuda", "cu126")  # cuda is the build for CUDA 13; cu126 serves older drivers and the V100


def pip_install(*args: str) -> bool:
    command = [PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "-c", "constraints.txt"]
    return subprocess.call([*command, *args], cwd=ROOT, stdout=sys.stderr) == 0


def guessed_build() -> str:
    if not shutil.which("nvidia-smi"):
        return "cpu"
    query = ["nvidia-smi", "--query-gpu=driver_version,compute_cap", "--format=csv,noheader"]
    found = re.match(r"(\d+)\S*, (\d+\.\d+)", subprocess.run(query, capture_output=True, text=True).stdout)
    return "cu126" if found and (int(found[1]) < 580 or float(found[2]) < 7.5) else "cuda"


def wheel_index(build: str, platform: str = sys.platform) -> str | None:
    """Where a build for a GPU comes from, unless from PyPI. PyPI's torch for Windows has no CUDA."""
    if build == "cuda" and platform == "win32":
        return f"{TORCH_WHEELS}/cu130"
    return f"{TORCH_WHEELS}/cu126" if build == "cu126" else None


def set_up(extras: str) -> None:
    """BOSW_TORCH picks torch's build.

    Without it, the one that is installed stays, or else this machine's is guessed.
    """
    note = HOME / "torch-build"
    installed = note.read_text().strip() if note.exists() else None
    build = os.environ.get("BOSW_TORCH", "").lower() or installed or guessed_build()
    if build not in BUILDS:
        sys.exit(f"error: BOSW_TORCH is '{build}'. Set it to cpu, cuda or cu126.")
    wanted = b"".join((ROOT / name).read_bytes() for name in ("pyproject.toml", "constraints.txt"))
    stamp = HOME / f"ready-{hashlib.sha256(wanted + extras.encode()).hexdigest()[:12]}"
    if stamp.exists() and build == installed:
        return
    print(f"Setting up {HOME}. This takes a few minutes, once.", file=sys.stderr)
    has_pip = Path(PYTHON).exists() and subprocess.call([PYTHON, "-c", "import pip"]) == 0
    if not has_pip and subprocess.call([sys.executable, "-m", "venv", str(HOME)]):
        sys.exit("error: cannot make a virtual environment. On Debian or Ubuntu, install python3-venv.")
    if build != installed:
        for old in (note, *HOME.glob("ready-*")):
            old.unlink(missing_ok=True)
        if has_pip:  # pip takes any build of a version for any other
            subprocess.call([PYTHON, "-m", "pip", "uninstall", "--quiet", "--yes", "torch"], stdout=sys.stderr)
        index = wheel_index(build)
        if index and not pip_install("--no-deps", f"--index-url={index}", "torch"):
            sys.exit(f"error: the {build} build of torch is out of reach. Run this where {index} can be reached.")
        is_light = build == "cpu" and sys.platform == "linux"  # PyPI's torch for Linux brings 3 GB of CUDA
        if is_light and not pip_install("--no-deps", "--retries=1", f"--index-url={TORCH_WHEELS}/cpu", "torch"):
            print("The CPU build of torch is out of reach, so pip's default build is used.", file=sys.stderr)
    if not pip_install("--editable", f".{extras}"):
        sys.exit("error: pip could not install the project. Mend what it reports above, and run this again.")
    note.write_text(build)
    stamp.touch()


def main(args: list[str]) -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit(f"error: this is Python {sys.version.split()[0]}. Run this with Python 3.11 or newer.")
    tests = args[:1] == ["test"]
    set_up("[test,lint]" if tests else "")
    if not args:
        print(f"Ready. Activate {HOME}, and the `bosw` command is there.")
        return
    command = [PYTHON, "-m", "bosw_lightning", *args]
    if tests:
        os.chdir(ROOT)
        command = [PYTHON, "-m", "pytest", "-q", "-n", "auto", "--maxprocesses=4", "--dist=worksteal", *args[1:]]
    if os.name == "nt":
        sys.exit(subprocess.call(command))
    os.execv(PYTHON, command)  # so that signals reach the run


if __name__ == "__main__":
    main(sys.argv[1:])
