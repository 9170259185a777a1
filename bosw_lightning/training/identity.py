"""The settings that change a run's result. A resume must match them."""

import dataclasses
import inspect
from typing import Any, cast

from bosw_lightning.callback import sliced_losses
from bosw_lightning.core.errors import BoswError, option
from bosw_lightning.nn.directions import options_of
from bosw_lightning.stored.migrate import Checkpoint, arithmetic_of
from bosw_lightning.tasks.task import Task

from .config_files import flatten
from .folder import RunFolder
from .job import Job

Identity = dict[str, Any]  # by dotted key
_TRAINER = ("accumulate_grad_batches", "gradient_clip_val", "limit_train_batches")


def task_identity(job: Job) -> Identity:
    """All but the seed and the selector."""
    values = job.settings.values
    model = {key: value for key, value in values.get("model", {}).items() if key not in job.task.cosmetic}
    if isinstance(job.task, Task):  # ours tidy their names
        model |= {key: value for key, value in job.task.hparams.items() if isinstance(model.get(key), str)}
        model |= {key: {} for key, value in model.items() if key.endswith("_options") and not value}
    trainer = {key: values["trainer"][key] for key in _TRAINER}
    trainer["overfit_batches"] = values["trainer"]["overfit_batches"] or None
    data = job.data.identity() if job.data else {}
    arithmetic = arithmetic_of(values["trainer"]["precision"], values["trainer"]["gradient_clip_algorithm"])
    return flatten({"task": values["task"], "model": model, "data": data, "trainer": trainer}) | arithmetic


def identity_of(job: Job) -> Identity:
    identity = task_identity(job) | {"seed_everything": job.seed}
    selector = job.settings.selector
    if "selector" not in job.settings.linked:
        return identity
    name = selector.name
    options = selector.options
    losses = sliced_losses(job.task)
    if "." not in name:
        name = name.strip().lower()
        options = {
            key: getattr(losses[0].selector, key, None) if losses else usual for key, usual in options_of(name).items()
        }
    return identity | flatten({"selector": options | {"name": name, "n_projections": selector.n_projections}})


def _defaults(job: Job) -> Identity:
    parameters = inspect.signature(job.settings.task).parameters
    model: Identity = {key: {} if key.endswith("_options") else each.default for key, each in parameters.items()}
    data = {each.name: each.default for each in dataclasses.fields(cast(Any, job.data))} if job.data else {}
    selector = job.settings.selector.name
    return flatten({"model": model, "data": data, "selector": {} if "." in selector else options_of(selector)})


def require_same(folder: RunFolder, checkpoint: Checkpoint, current: Identity, job: Job) -> None:
    """A setting that the stored run lacks, such as a new argument of a user's task, must be at its default."""
    stored = checkpoint["settings"]
    before = _defaults(job) | stored
    compared = [key for key in current if key not in checkpoint.get("unrecorded", ())]
    changed = [key for key in compared if before.get(key) != current[key]]
    if "task" in changed or "selector.name" in changed:  # their options differ as a matter of course
        changed = [key for key in changed if key in stored]
    if not changed:
        return
    shown = "; ".join(f"{key} was {before.get(key)!r} and is now {current[key]!r}" for key in changed)
    fix = f"Restore them, as with {option('config')} {folder.path / 'config.yaml'}, or use a new {option('run_dir')}"
    if "data.fingerprint" in changed:
        fix += f". If the data has changed or is now read differently, {option('init_from')} keeps the weights"
    raise BoswError(f"{folder.path} holds a run with other settings: {shown}. {fix}.")
