import os
import shutil
import sys
from pathlib import Path

from support import ROOT, SMALL, process, summary


def test_the_installed_package_trains_outside_the_checkout():
    for folder in ("bosw_lightning", "configs"):
        shutil.copytree(ROOT / folder, Path("source", folder), ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "setup.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, "source")
    process(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--target=site",
        "./source",
    )
    shipped = {path.relative_to("site").parts[1:] for path in Path("site/bosw_lightning").rglob("*.py")}
    assert shipped == {path.relative_to(ROOT).parts[1:] for path in (ROOT / "bosw_lightning").rglob("*.py")}
    assert len(list(Path("site/bosw_lightning/configs").glob("*.yaml"))) == len(list((ROOT / "configs").glob("*.yaml")))
    env = os.environ | {"PYTHONPATH": str(Path("site").absolute())}
    process("site/bin/bosw", "train", "--config", "ae_abosw.yaml", *SMALL["ae"], "--run_dir=run", env=env)
    assert summary("run")["finished"] and list(Path("site/bosw_lightning/core/kernels").rglob("*.nbi"))
