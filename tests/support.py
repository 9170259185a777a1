"""What tests share: running commands, and making and comparing small inputs."""

import contextlib
import csv
import io
import json
import re
import socket
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from bosw_lightning import cli
from bosw_lightning.core.datasets.demo import demo_cloud

ROOT = Path(__file__).resolve().parent.parent
REAL = ROOT.parent / "shared" / "data"
TINY = [
    "--trainer.accelerator=cpu",  # bit-for-bit comparisons hold on a CPU
    "--data.batch_size=8",
    "--data.n_points=32",
    "--model.latent_dim=16",
    "--model.exact_clouds=3",
    "--selector.n_projections=12",
    "--trainer.max_epochs=2",
    "--trainer.log_every_n_steps=1",
    "--wandb.mode=disabled",
]
SMALL = {
    "ae": [*TINY, "--trainer.max_steps=3"],
    "flow": ["--data.n_points=64", "--trainer.max_steps=3", "--wandb.mode=disabled"],
    "color": ["--data.n_colors=64", "--trainer.max_steps=3", "--wandb.mode=disabled"],
}
SMALL["complete"] = SMALL["ae"]
SMALL["classify"] = SMALL["own"] = [flag for flag in SMALL["ae"] if not flag.startswith(("--model", "--selector"))]
BOSW = [sys.executable, "-m", "bosw_lightning"]


class Output(NamedTuple):
    out: str
    err: str


def bosw(*args, code=0):
    """Run a command in this process."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            returned = cli.run(list(map(str, args)))
        except SystemExit as stop:
            returned = stop.code
    assert returned == code, err.getvalue()
    return Output(out.getvalue(), err.getvalue())


def bosw_json(*args):
    return json.loads(bosw(*args, "--json").out)


def refusal(*args, code=2):
    """The one line with which a command refuses."""
    out, err = bosw(*args, code=code)
    assert not out and "Traceback" not in err
    assert err.count("error: ") == 1 and err.splitlines()[-1].startswith("error: "), err
    return err.splitlines()[-1]


def process(*args, code=0, **options):
    done = subprocess.run(list(map(str, args)), capture_output=True, text=True, timeout=400, **options)
    assert done.returncode == code, done.stdout + done.stderr
    return Output(done.stdout, done.stderr)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def my_file_of(page):
    """What a page of the manual asks its reader to save."""
    return "\n".join(block for block in blocks(page, "python") if block.startswith("# my_file.py"))


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def make_clouds(count, points):
    return np.stack([demo_cloud(index, points) for index in range(count)]).astype(np.float32)


def unit(*shape, dtype=torch.float32):
    return torch.nn.functional.normalize(torch.randn(*shape, dtype=dtype), dim=-1)


def checkpoint(run, name="last.ckpt"):
    return torch.load(Path(run, "checkpoints", name), weights_only=True)


def summary(run):
    return json.loads(Path(run, "summary.json").read_text())


def assert_same_run(first, second):
    """Weights, optimiser and selector, bit for bit, and every row of metrics."""
    a, b = checkpoint(first), checkpoint(second)
    assert a["global_step"] == b["global_step"]
    for stored in (a, b):
        stored["state_dict"].get("loss._extra_state", {}).pop("name", None)
    torch.testing.assert_close(*(c["state_dict"] for c in (a, b)), rtol=0, atol=0)
    torch.testing.assert_close(*(c["optimizer_states"][0]["state"] for c in (a, b)), rtol=0, atol=0)
    assert Path(first, "metrics.csv").read_text() == Path(second, "metrics.csv").read_text()


def callback(kind, **options):
    return "--trainer.callbacks=" + json.dumps([{"class_path": f"my_callbacks.{kind}", "init_args": options}])


CUBE = np.array([[x, y, z] for x in (0, 1.0) for y in (0, 1.0) for z in (0, 1.0)])
CUBE_FACES = np.array(
    [[0, 1, 3], [0, 3, 2], [4, 6, 7], [4, 7, 5], [0, 4, 5], [0, 5, 1]]
    + [[2, 3, 7], [2, 7, 6], [0, 2, 6], [0, 6, 4], [1, 5, 7], [1, 7, 3]]
)


def on_cube(count, seed=0):
    rng = np.random.default_rng(seed)
    points = rng.random((count, 3))
    points[np.arange(count), rng.integers(0, 3, count)] = rng.integers(0, 2, count)
    return points


def write_ply(path, points, faces=(), **fields):
    lines = ["ply", "format ascii 1.0", f"element vertex {len(points)}"]
    lines += [f"property double {name}" for name in (*"xyz", *fields)]
    lines += [f"element face {len(faces)}", "property list uchar int vertex_indices", "end_header"]
    lines += [" ".join(map(repr, row)) for row in np.column_stack([points, *fields.values()]).tolist()]
    lines += [" ".join(map(str, [len(face), *face])) for face in faces]
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text("\n".join(lines) + "\n")
    return path


def rows_of(path):
    with open(path, encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))
