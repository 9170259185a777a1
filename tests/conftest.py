import os
import sys
import tempfile
from pathlib import Path

# Set before torch is imported, here and in every process that a test starts.
os.environ |= {"OMP_NUM_THREADS": "1", "WANDB_ERROR_REPORTING": "false"}

import numpy as np
import pytest
import torch
from support import REAL, ROOT, TINY, bosw, make_clouds

_FOREIGN = ("BOSW_", "SLURM_", "TORCHELASTIC_", "WANDB_")
for name in [name for name in os.environ if name.startswith(_FOREIGN) and name != "WANDB_ERROR_REPORTING"]:
    del os.environ[name]
_HOME = tempfile.TemporaryDirectory(prefix="bosw-tests-")  # no test sees the user's caches or W&B login
os.environ |= {name: str(Path(_HOME.name, name)) for name in ("BOSW_CACHE", "NETRC", "WANDB_CONFIG_DIR")}
os.environ |= {name: str(Path(_HOME.name, name)) for name in ("WANDB_CACHE_DIR", "WANDB_DATA_DIR")}
os.environ["PYTHONPATH"] = os.pathsep.join(map(str, (ROOT, ROOT / "tests" / "programs")))


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    """Each test is seeded, works in an empty folder, and leaves the environment as it found it."""
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    before = dict(os.environ)
    yield
    os.environ.clear()
    os.environ.update(before)
    sys.modules.pop("my_file", None)


@pytest.fixture
def real():
    if not REAL.is_dir():
        pytest.skip("the real data is not in ../shared/data")
    return REAL


@pytest.fixture(scope="session")
def clouds(tmp_path_factory):
    """A set that splits into 42 clouds for training and 5 for scoring."""
    path = tmp_path_factory.mktemp("data") / "clouds.npy"
    np.save(path, make_clouds(47, 48))
    return path


@pytest.fixture(scope="session")
def trained(tmp_path_factory, clouds):
    """A finished run. Tests must not change it."""
    folder = tmp_path_factory.mktemp("trained") / "run"
    options = ["--model.optimizer=adam", "--trainer.max_epochs=6", "--data.n_points=48"]
    bosw("train", *TINY, *options, "--data.root", clouds, "--run_dir", folder)
    return folder


@pytest.fixture(params=["cpu", *["cuda"] * torch.cuda.is_available()])
def device(request):
    return request.param


@pytest.fixture(params=["kernel", "torch"])
def backend(request, monkeypatch):
    """Each device's own kernel, and the torch back end."""
    if request.param == "torch":
        monkeypatch.setenv("BOSW_BACKEND", "torch")
