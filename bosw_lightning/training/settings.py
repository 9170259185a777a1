"""The settings of a run. From weakest to strongest: the task's defaults, configs in order, flags."""

import argparse
import contextlib
import inspect
import json
import os
import re
import typing
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import Namespace
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.cli import LightningArgumentParser

from bosw_lightning.core.errors import (
    BoswError,
    option,
    require_number,
    require_version,
    suggestion,
    unknown,
    without_warnings,
)
from bosw_lightning.core.imports import import_class, look_in_working_folder
from bosw_lightning.core.io.content import naming
from bosw_lightning.datamodules.clouds import PointCloudDataModule
from bosw_lightning.datamodules.protocol import RunData
from bosw_lightning.lightning_internals import accepts, options_in, type_of
from bosw_lightning.nn.directions import SelectorOptions
from bosw_lightning.stored.checkpoints import LAST, PREVIOUS, Stored, open_run, read_checkpoint
from bosw_lightning.tasks import TASKS
from bosw_lightning.tasks.protocol import TaskHooks, with_hooks

from .config_files import CONFIG_VERSION, SECTIONS, Config, find_config, flatten, is_shipped, read_config
from .folder import named_folder
from .usage import usage_of
from .wandb_logger import WandbOptions

# Checkpoints, metrics and the progress bar are the run's own.
TRAINER_DEFAULTS: dict[str, Any] = {"logger": False, "enable_checkpointing": False, "enable_model_summary": False}
TRAINER_DEFAULTS |= {"num_sanity_val_steps": 0, "log_every_n_steps": 10}
_NO_DEMO = ("BOSW_DATA", "SLURM_JOB_ID", "TORCHELASTIC_RUN_ID")
_OFFERED = ("n_points", "dim", "n_features", "n_classes", "seed")
_GLOBS = ("data.include", "data.exclude", "data.eval_include", "data.eval_exclude")
_LISTS = ("allow_import", *_GLOBS)
_PLAIN_TYPES: dict[Any, str] = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}
_PLAIN_TYPES[type(None)] = "null"
_TOP_LEVEL: dict[str, tuple[Any, Any, str]] = {
    "format_version": (int, CONFIG_VERSION, "The version of the config format."),
    "task": (str, "autoencoder", f"{', '.join(TASKS)}, or the import path of any LightningModule (my_file.Mine)."),
    "run_dir": (str | None, None, "The run's folder. The same one again resumes the run."),
    "seed_everything": (bool | int, 0, "All randomness follows from this."),
    "demo": (bool | None, None, "Run on generated input. By default, when no data is found."),
    "dry_run": (bool, False, "Check everything, and estimate time and memory."),
    "init_from": (str | None, None, "Start from this run's weights, and take its network."),
    "allow_import": (list[str] | str | None, None, "Modules that the run of init_from may import its classes from."),
}


@dataclass
class CheckpointOptions:
    """When to save, besides at the end of each epoch and on a signal.

    Args:
        every_seconds: Also save whenever this much time has passed.
        keep_epochs: These epochs keep a checkpoint each.
    """

    every_seconds: float = 600.0
    keep_epochs: tuple[int, ...] = (100, 200, 400)

    def __post_init__(self) -> None:
        require_number(option("checkpoint.every_seconds"), self.every_seconds, 0)


@dataclass
class Settings:
    """``values`` holds everything as plain data, as ``config.yaml`` stores it. The rest is ready to build from.

    ``linked`` names the task's arguments that come from the data, the selector's section or the seed.
    """

    values: dict[str, Any]
    task: type[TaskHooks]
    linked: Sequence[str]
    data_class: type | None
    trainer: dict[str, Any]
    model: dict[str, Any]
    data: dict[str, Any]
    selector: SelectorOptions
    wandb: WandbOptions
    checkpoint: CheckpointOptions


def _task_named(name: str) -> tuple[str, Any]:
    if "." not in name:
        name = name.strip().lower().replace("colour", "color")
        if name not in TASKS:
            raise unknown("task", name, TASKS)
    kind = TASKS.get(name) or import_class("task", name)
    if not (isinstance(kind, type) and issubclass(kind, LightningModule)):
        raise BoswError(f"the task '{name}' is not a LightningModule. Subclass lightning.LightningModule.")
    return name, with_hooks(kind)


def _linked(task: type[TaskHooks], chosen: dict[str, Any]) -> Sequence[str]:
    """Unless the task names them, only arguments that have no default and are not given."""
    if task.linked is not None:
        return task.linked
    required = [name for name, each in inspect.signature(task).parameters.items() if each.default is each.empty]
    return [name for name in required if name in _OFFERED and f"model.{name}" not in chosen]


def _parser(task: type[TaskHooks], linked: Sequence[str], data_class: Any) -> LightningArgumentParser:
    parser = LightningArgumentParser(prog="bosw train", exit_on_error=False, dump_header=None, add_help=False)
    parser.add_argument("--config", action="config", help="A YAML file of settings. It may be given several times.")
    for name, (kind, default, text) in _TOP_LEVEL.items():
        parser.add_argument(f"--{name}", type=kind, default=default, help=text)
    parser.add_class_arguments(SelectorOptions, "selector")
    parser.add_class_arguments(data_class, "data", skip={"seed", "demo"}, instantiate=False, sub_configs=True)
    parser.add_class_arguments(task, "model", skip=set(linked), instantiate=False, fail_untyped=False, sub_configs=True)
    parser.add_class_arguments(WandbOptions, "wandb")
    parser.add_class_arguments(CheckpointOptions, "checkpoint")
    parser.add_lightning_class_args(Trainer, "trainer")
    parser.set_defaults({f"trainer.{name}": value for name, value in TRAINER_DEFAULTS.items()} | task.defaults)
    return parser


def _read_flags(flags: Sequence[str]) -> dict[str, Any]:
    """By dotted key, as a config's values are. Text stays text, which the parser reads by each option's type."""
    values: dict[str, Any] = {}
    for key, _, text in (flag.lstrip("-").partition("=") for flag in flags):
        if key in _GLOBS and not re.fullmatch(r'null|\[\s*["\'].*\]', text):  # no YAML, and it may be repeated
            values[key] = [*(values.get(key) or ()), text]
            continue
        value = text
        if text == "null" or key in ("demo", *SECTIONS) or (key in _LISTS and text[:1] == "["):
            with contextlib.suppress(yaml.YAMLError):
                value = yaml.safe_load(text)
        values |= flatten({key: value}) if key in SECTIONS else {key: value}
    return values


def _merged(configs: list[Config], flagged: dict[str, Any]) -> dict[str, Any]:
    return {key: value for config in configs for key, value in config.values.items()} | flagged


def _without_stale_options(config: Config, chosen: dict[str, Any]) -> Config:
    """A shipped config's ``encoder_options`` are for its own encoder, and go if another is chosen. So for each part."""
    if not is_shipped(config):
        return config
    replaced = [f"{key}_options" for key, value in config.values.items() if value != chosen[key]]
    return config._replace(values={key: value for key, value in config.values.items() if key not in replaced})


def _resumed(chosen: dict[str, Any]) -> Stored | None:
    """A checkpoint of the run that this one resumes. What is wrong with a damaged one is reported later."""
    folder = named_folder(chosen.get("run_dir"))
    for path in [folder / "checkpoints" / name for name in (LAST, PREVIOUS)] if folder else ():
        with contextlib.suppress(BoswError):
            return Stored(path, read_checkpoint(path))
    return None


def _from_earlier_runs(task: type[TaskHooks], chosen: dict[str, Any]) -> dict[str, Any]:
    """A resumed run keeps the defaults that it began with. With ``init_from``, a run takes that one's network."""
    earlier = _resumed(chosen)
    kept = earlier.checkpoint.get("kept_defaults", {}) if earlier else {}
    if not chosen.get("init_from"):
        return kept
    source = Path(str(chosen["init_from"])).expanduser()
    if not earlier and not source.exists():
        raise BoswError(f"{option('init_from')}: '{source}' does not exist. Name a run's folder, or a checkpoint.")
    path, checkpoint = earlier or open_run(source)
    with naming(path):
        return kept | task.inherited(checkpoint, set(chosen), chosen.get("allow_import") or ())


def _require_known(key: str, known: set[str], task: str) -> None:
    if key == "selector":
        raise BoswError(
            f"name a selector with {option('selector.name')}, or in a config with `selector: {{name: ...}}`."
        )
    if key not in SECTIONS and not any(f"{key.rstrip('+')}.".startswith(f"{name}.") for name in known):
        raise BoswError(
            f"the {task} task has no option '{key}'.{suggestion(key, known)} "
            f"`bosw train --task {task} --help` lists them."
        )


def _explained(parser: LightningArgumentParser, error: Exception, configs: list[Config], flagged: dict) -> BoswError:
    """It names the first setting whose value does not fit its type, and the config that holds it."""
    message = " ".join(str(error).split())[:400]
    chosen = _merged(configs, flagged)
    for action in options_in(parser):
        key = action.dest
        if key not in chosen or chosen[key] is None or not type_of(action) or accepts(parser, action, chosen[key]):
            continue
        kinds = typing.get_args(type_of(action)) or [type_of(action)]
        if all(kind in _PLAIN_TYPES for kind in kinds):
            names = " or ".join(_PLAIN_TYPES[kind] for kind in kinds)
            message = f"{key} must be {names}, not '{str(chosen[key])[:60]}'. Correct it."
        if key in flagged:
            break
        config = next(config for config in reversed(configs) if key in config.values)
        if isinstance(chosen[key], int | float) and accepts(parser, action, "some text"):
            typed = config.typed(key)
            read = json.dumps(chosen[key])
            message = f'{key} is text, but YAML reads {typed} as {read}. Put it in quotes: "{typed}".'
        return BoswError(f"{config.path}: {message}")
    return BoswError(message)


def _below_flags(
    task: type[TaskHooks], configs: list[Config], named: dict[str, Any], defaults: Any, demo: bool
) -> dict[str, Any]:
    """All settings but the flags. The demo's schedule replaces the shipped configs', but not what the user chose."""
    values = _from_earlier_runs(task, named)
    chosen = set(values)
    for config in configs:
        values = values | config.values
        if not is_shipped(config):
            chosen |= {key for key, value in config.values.items() if value != defaults.get(key)}
    recipe = task.demo_settings(named) if demo else {}
    return values | {key: value for key, value in recipe.items() if key not in chosen}


def _require_all_known(
    parser: LightningArgumentParser, configs: list[Config], flagged: Iterable[str], task: str
) -> None:
    known = {action.dest for action in options_in(parser)} - {*SECTIONS, "config"}
    for config in configs:
        with naming(config.path):
            for key in config.values:
                _require_known(key, known, task)
    for key in flagged:
        _require_known(key, known, task)


def _data_class(task: type[TaskHooks], chosen: dict[str, Any]) -> type[RunData] | None:
    """None for a task that has loaders of its own, unless it is given data."""
    has_loaders = task.train_dataloader is not LightningModule.train_dataloader
    usual = None if has_loaders and not chosen.get("data.root") else PointCloudDataModule
    return task.data_class or usual


def _is_demo(data_class: type[RunData] | None, chosen: dict[str, Any]) -> bool:
    if chosen.get("demo") is not None:
        if str(chosen["demo"]).lower() not in ("true", "false"):
            raise BoswError(f"{option('demo')} must be true or false, not '{chosen['demo']}'. Correct it.")
        return str(chosen["demo"]).lower() == "true"
    if data_class is None or any(map(os.environ.get, _NO_DEMO)):
        return False
    data = {key.removeprefix("data."): value for key, value in chosen.items() if key.startswith("data.")}
    return not data_class.has_input(data)


def _parsed(parser: LightningArgumentParser, below: dict, flagged: dict, flags: Sequence[str]) -> Namespace:
    """A flag such as ``--trainer.callbacks+=Timer`` edits a part of one value, so those follow in their order."""
    options = {action.dest for action in options_in(parser)}
    keys = [flag[2:].partition("=")[0] for flag in flags]
    parts = {key for key in keys if key not in options or (key in SECTIONS and key in flagged)}  # that names a file
    edited = {key for key in keys if any(f"{part.rstrip('+')}.".startswith(f"{key.rstrip('+')}.") for part in parts)}
    parsed = parser.parse_object(below | {key: value for key, value in flagged.items() if key not in edited})
    edits = [flag for flag, key in zip(flags, keys) if key in edited or key.partition(".")[0] in parts]
    return parser.parse_args(edits, namespace=parsed) if edits else parsed


def resolve(config_names: Sequence[str], flags: Sequence[str]) -> Settings:
    """``flags`` are ``--key=value`` each. All sources are merged by dotted key, and parsed once."""
    look_in_working_folder()
    flagged = _read_flags(flags)
    wants_config = flagged.pop("print_config", None) is not None
    configs = [read_config(find_config(name)) for name in config_names]
    configs = [_without_stale_options(config, _merged(configs, flagged)) for config in configs]
    chosen = _merged(configs, flagged)
    name, task = _task_named(str(chosen.get("task", _TOP_LEVEL["task"][1])))
    linked = _linked(task, chosen)
    data_class = _data_class(task, chosen)

    with without_warnings():
        parser = _parser(task, linked, data_class or PointCloudDataModule)
        if flagged.keys() & {"h", "help", "help_all"}:
            print(usage_of(parser, name, is_whole="help_all" in flagged))
            raise SystemExit(0)
        _require_all_known(parser, configs, flagged, name)
        demo = _is_demo(data_class, chosen)
        below = _below_flags(task, configs, chosen, parser.get_defaults(), demo)
        try:
            parsed = _parsed(parser, below, flagged | {"task": name, "demo": demo}, flags)
            parsed.pop("config")
            text = parser.dump(parsed, skip_unset=False)
            if wants_config:
                print(text, end="")
                raise SystemExit(0)
            values = yaml.safe_load(text)  # as plain data
            require_version(option("format_version"), values["format_version"], CONFIG_VERSION)
            built = parser.instantiate(parsed)
        except (argparse.ArgumentError, TypeError, ValueError) as error:
            cause = error.__cause__ if isinstance(error.__cause__, BoswError) else error
            raise _explained(parser, cause, configs, flagged) from None

    sections = {part: dict(vars(built[part])) if built.get(part) else {} for part in ("trainer", "model", "data")}
    return Settings(
        values,
        task,
        linked,
        data_class,
        **sections,
        selector=built.selector,
        wandb=built.wandb,
        checkpoint=built.checkpoint,
    )


def settings_of(config_names: Sequence[str], values: dict[str, Any]) -> Settings:
    """Configs, and values by dotted key that overrule them."""
    texts = {key: value if isinstance(value, str | Path) else json.dumps(value) for key, value in values.items()}
    return resolve(config_names, [f"--{key}={text}" for key, text in texts.items()])
