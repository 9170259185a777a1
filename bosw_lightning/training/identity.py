"""The settings that change a run's result. A resume must match them."""

import contextlib
import dataclasses
import inspect
from typing import Any

from bosw_lightning.callback import sliced_losses
from bosw_lightning.core.errors import BoswError, option
from bosw_lightning.nn.directions import options_of

from .config_files import flatten, read_config
from .folder import RunFolder
from .job import Job

Identity = dict[str, Any]  # by dotted key
_TRAINER = ("accumulate_grad_batches", "gradient_clip_val", "limit_train_batches")
_PRECISIONS = {"None": "32-true", "32": "32-true", "64": "64-true", "16": "16-mixed", "bf16": "bf16-mixed"}


def _arithmetic(precision: object, clipping: object) -> Identity:
    return {
        "trainer.precision": _PRECISIONS.get(str(precision), str(precision)),
        "trainer.gradient_clip_algorithm": str(clipping or "norm").lower(),
    }


def task_identity(job: Job) -> Identity:
    """All but the seed and the selector. Built-in tasks have tidied their names."""
    values, cosmetic = job.settings.values, getattr(job.task, "cosmetic", ())
    model = {key: value for key, value in values.get("model", {}).items() if key not in cosmetic}
    if hasattr(job.task, "task_name"):
        model |= {
            key: job.task.hparams[key] for key in model.keys() & job.task.hparams.keys() if isinstance(model[key], str)
        }
        model |= {key: {} for key, value in model.items() if key.endswith("_options") and not value}
    data = {key: value for facts in job.ask("data_identity") for key, value in facts.items()}
    trainer = {key: values["trainer"][key] for key in _TRAINER} | {
        "overfit_batches": values["trainer"]["overfit_batches"] or None
    }
    arithmetic = _arithmetic(values["trainer"]["precision"], values["trainer"]["gradient_clip_algorithm"])
    return flatten({"task": values["task"], "model": model, "data": data, "trainer": trainer}) | arithmetic


def identity_of(job: Job) -> Identity:
    identity, selector = task_identity(job) | {"seed_everything": job.seed}, job.settings.selector
    if "selector" not in job.settings.linked:
        return identity
    name, options, losses = selector.name, selector.options, sliced_losses(job.task)
    if "." not in name:
        name = name.strip().lower()
        options = {
            key: getattr(losses[0].selector, key, None) if losses else usual for key, usual in options_of(name).items()
        }
    return identity | flatten({"selector": options | {"name": name, "n_projections": selector.n_projections}})


def _defaults(job: Job) -> Identity:
    name, parameters = job.settings.selector.name, inspect.signature(job.settings.task).parameters
    model: Identity = {key: {} if key.endswith("_options") else own.default for key, own in parameters.items()}
    data = {own.name: own.default for own in dataclasses.fields(job.data)} if job.data else {}
    return flatten({"model": model, "data": data, "selector": {} if "." in name else options_of(name)})


def require_same(folder: RunFolder, stored: Identity, current: Identity, job: Job) -> None:
    """A key that the stored run lacks is newer than it, and every new option defaults to the older behaviour."""
    unrecorded = {key: current.get(key) for key in ("data.evaluation_set", *_arithmetic(None, None))}
    if "trainer.precision" not in stored:  # format version 1 has these only in its config
        with contextlib.suppress(BoswError, KeyError):
            config = read_config(folder.path / "config.yaml").values
            unrecorded |= _arithmetic(config["trainer.precision"], config["trainer.gradient_clip_algorithm"])
    before = _defaults(job) | unrecorded | stored
    changed = [key for key in current if before.get(key) != current[key]]
    if "task" in changed or "selector.name" in changed:  # their options differ as a matter of course
        changed = [key for key in changed if key in stored]
    if changed:
        shown = "; ".join(f"{key} was {before.get(key)!r} and is now {current[key]!r}" for key in changed)
        if "data.labels" not in stored and {"data.fingerprint", "data.up_axis"} & set(changed) and job.datamodule:
            shown += (
                ". If the files have not changed, this release reads their layout differently from the one that began "
                f"the run: `bosw inspect` shows how, and {option('init_from')} keeps the weights"
            )
        raise BoswError(
            f"{folder.path} holds a run with other settings: {shown}. Restore them, or use a new {option('run_dir')}."
        )
