"""Sets up `.venv` with the tested versions, then runs something in it. It needs nothing but Python.

python bootstrap.py                                  only set up
python bootstrap.py train --config ae_abosw.yaml     any `bosw` command
python bootstrap.py test                             the tests; further arguments go to pytest
"""

import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
HOME = ROOT / ".venv"
PYTHON = str(HOME / ("Scripts/python.exe" if os.name == "nt" else "bin/python"))
CPU_WHEELS = "https://download.pytorch.org/whl/cpu"


def pip_install(*args: str) -> bool:
    command = [PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "-c", "constraints.txt"]
    return subprocess.call([*command, *args], cwd=ROOT, stdout=sys.stderr) == 0


def wants_cuda() -> bool:
    """A login node has no GPU, but its jobs will. BOSW_TORCH=cpu or cuda overrules the guess."""
    guess = "cuda" if shutil.which("nvidia-smi") else "cpu"
    choice = os.environ.get("BOSW_TORCH", guess).lower()
    if choice not in ("cpu", "cuda"):
        sys.exit(f"error: BOSW_TORCH is '{choice}'. Set it to cpu or cuda.")
    return choice == "cuda"


def set_up(extras: str) -> None:
    wanted = b"".join((ROOT / name).read_bytes() for name in ("pyproject.toml", "constraints.txt"))
    stamp = HOME / f"ready-{hashlib.sha256(wanted + extras.encode()).hexdigest()[:12]}"
    if stamp.exists():
        return
    print(f"Setting up {HOME}. This takes a few minutes, once.", file=sys.stderr)
    has_pip = Path(PYTHON).exists() and subprocess.call([PYTHON, "-c", "import pip"]) == 0
    if not has_pip and subprocess.call([sys.executable, "-m", "venv", str(HOME)]):
        sys.exit("error: cannot make a virtual environment. On Debian or Ubuntu, install python3-venv.")
    if sys.platform == "linux" and not wants_cuda():  # PyPI's torch for Linux brings 3 GB of CUDA
        if not pip_install("--no-deps", "--retries=1", f"--index-url={CPU_WHEELS}", "torch"):
            print("The CPU build of torch is out of reach, so pip's default build is used.", file=sys.stderr)
    if not pip_install("--editable", f".{extras}"):
        sys.exit("error: pip could not install the project. Mend what it reports above, and run this again.")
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
