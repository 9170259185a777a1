"""The settings that change a run's result. A resume must match them."""

import contextlib
import dataclasses
from typing import Any

from .._support.errors import BoswError, option
from ..callback import sliced_losses
from ..directions import options_of
from .config_files import flatten, read_config
from .folder import RunFolder
from .jobs import Job
from .settings import Settings

Identity = dict[str, Any]  # by dotted key
_COSMETIC = ("lean", "compile", "exact_clouds", "exact_every")
_TRAINER = ("accumulate_grad_batches", "gradient_clip_val", "limit_train_batches")
_PRECISIONS = {"None": "32-true", "32": "32-true", "64": "64-true", "16": "16-mixed", "bf16": "bf16-mixed"}


def _arithmetic(precision: object, clipping: object) -> Identity:
    return {
        "trainer.precision": _PRECISIONS.get(str(precision), str(precision)),
        "trainer.gradient_clip_algorithm": str(clipping or "norm").lower(),
    }


def task_identity(settings: Settings, job: Job) -> Identity:
    """All but the seed and the selector."""
    model = {key: value for key, value in vars(settings.model).items() if key not in _COSMETIC}
    trainer = settings.values["trainer"]
    sections = {"model": model, "data": job.identity(), "trainer": {key: trainer[key] for key in _TRAINER}}
    arithmetic = _arithmetic(trainer["precision"], trainer["gradient_clip_algorithm"])
    return flatten({"task": settings.values["task"], **sections}) | arithmetic


def identity_of(settings: Settings, job: Job, seed: int) -> Identity:
    selector, losses = settings.selector, sliced_losses(job.task)
    name, options = selector.name, selector.options
    if "." not in name:
        name = name.strip().lower()
        options = {
            key: getattr(losses[0].selector, key, None) if losses else usual for key, usual in options_of(name).items()
        }
    chosen = {"seed_everything": seed, "selector": options | {"name": name, "n_projections": selector.n_projections}}
    return task_identity(settings, job) | flatten(chosen)


def require_same(folder: RunFolder, stored: Identity, current: Identity, settings: Settings) -> None:
    """A key that the stored run lacks is newer than it, and every new option defaults to the older behaviour."""
    kinds = {"model": settings.kind.model_options, "data": settings.kind.data_options}
    usual = {name: dataclasses.asdict(kind()) for name, kind in kinds.items()}
    defaults = flatten(
        usual | {"selector": {} if "." in settings.selector.name else options_of(settings.selector.name)}
    )
    unrecorded = {key: current.get(key) for key in ("data.evaluation_set", *_arithmetic(None, None))}
    if "trainer.precision" not in stored:  # format version 1 has these only in its config
        with contextlib.suppress(BoswError, KeyError):
            config = read_config(folder.path / "config.yaml").values
            unrecorded |= _arithmetic(config["trainer.precision"], config["trainer.gradient_clip_algorithm"])
    before = defaults | unrecorded | stored
    changed = [key for key in current if before.get(key) != current[key]]
    if "task" in changed or "selector.name" in changed:  # their options differ as a matter of course
        changed = [key for key in changed if key in stored]
    if changed:
        shown = "; ".join(f"{key} was {before.get(key)!r} and is now {current[key]!r}" for key in changed)
        if "data.evaluation_set" not in stored and {"data.fingerprint", "data.up_axis"} & set(changed):
            shown += (
                ". If the files have not changed, this release reads their layout differently from the one that began "
                f"the run: `bosw inspect` shows how, and {option('init_from')} keeps the weights"
            )
        raise BoswError(
            f"{folder.path} holds a run with other settings: {shown}. Restore them, or use a new {option('run_dir')}."
        )
