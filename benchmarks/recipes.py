"""Trains the autoencoder by several recipes for the same wall time, and by the paper's for five times as long.

python benchmarks/recipes.py --data MODELNET40 [--seconds 40] [--n_points 512]
"""

import argparse
import statistics
import time

from lightning.pytorch import Callback, Trainer, seed_everything

from bosw_lightning.cli.train import parse
from bosw_lightning.lightning_internals import quieten_lightning
from bosw_lightning.studies.tables import Table
from bosw_lightning.training.job import Job
from bosw_lightning.training.monitor import Pace

ADAM = "--model.optimizer=adam --model.weight_decay=0"
COSINE = f"{ADAM} --data.batch_size=32 --model.schedule=cosine"
RECIPES = {  # the flags that differ from the paper's, and the multiple of the time
    "the paper's, five times as long": ("", 5),
    "the paper's: SGD, batch 128, abosw, L = 100": ("", 1),
    "SGD, batch 32": ("--data.batch_size=32", 1),
    "Adam, batch 128": (ADAM, 1),
    "Adam, batch 32": (f"{ADAM} --data.batch_size=32", 1),
    "Adam, batch 32, cosine": (COSINE, 1),
    "the same with axial, L = 24": (f"{COSINE} --selector.name=axial --selector.n_projections=24", 1),
    "ae_fast.yaml": ("--config=ae_fast.yaml", 1),
}


class Clock(Callback):
    def __init__(self) -> None:
        self.marks: list[float] = []

    def on_train_batch_start(self, *_: object) -> None:
        self.marks.append(time.perf_counter())


def fit(flags: list[str], seed: int, steps: int) -> tuple[list[float], float]:
    """The time of each step but the last, and the final val/sw2."""
    settings = parse(flags)
    clock = Clock()
    seed_everything(seed, verbose=False)
    job = Job(settings, seed)
    own = {"max_steps": steps, "max_epochs": -1, "check_val_every_n_epoch": 10**6, "callbacks": [clock], "devices": 1}
    trainer = Trainer(**settings.trainer | own | {"enable_progress_bar": False})
    trainer.callbacks.append(Pace())
    trainer.fit(job.task, datamodule=job.datamodule)
    return [later - earlier for earlier, later in zip(clock.marks, clock.marks[1:])], float(
        trainer.callback_metrics["val/sw2"]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True)
    parser.add_argument("--seconds", type=float, default=40)
    parser.add_argument("--n_points", type=int, default=512)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    options = parser.parse_args()
    quieten_lightning()
    shared = [f"--data.root={options.data}", f"--data.n_points={options.n_points}", "--model.exact_clouds=0"]
    lines = {name: {"val/sw2": [], "seconds": [], "steps": []} for name in RECIPES}
    for seed in options.seeds:
        for name, (flags, multiple) in RECIPES.items():
            step = statistics.median(fit(shared + flags.split(), seed, 6)[0])  # a schedule must know its length
            steps = max(2, round(multiple * options.seconds / step))
            times, score = fit(shared + flags.split(), seed, steps)
            for column, value in zip(lines[name].values(), (score, statistics.fmean(times) * steps, steps)):
                column.append(value)
    print(Table("val/sw2 at equal wall time", "recipe", lines, None).grid().markdown())


if __name__ == "__main__":
    main()
