"""The settings of a run. From weakest to strongest: the task's defaults, configs in order, flags."""

import argparse
import contextlib
import inspect
import json
import os
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.cli import LightningArgumentParser

from bosw_lightning.core.errors import BoswError, option, require_version, unknown
from bosw_lightning.core.imports import import_class, look_in_working_folder
from bosw_lightning.core.io.content import naming
from bosw_lightning.datamodules.clouds import PointCloudDataModule
from bosw_lightning.lightning_internals import options_in
from bosw_lightning.nn.directions import SelectorOptions
from bosw_lightning.stored.checkpoints import LAST, Stored, open_run
from bosw_lightning.tasks import TASKS

from .checkpointer import CheckpointOptions
from .config_files import CONFIG_VERSION, SECTIONS, Config, find_config, is_shipped, read_config, shipped_configs
from .usage import usage_of
from .wandb_logger import WandbOptions

# Checkpoints, metrics and the progress bar are the run's own.
TRAINER_DEFAULTS: dict[str, Any] = {"logger": False, "enable_checkpointing": False, "enable_model_summary": False}
TRAINER_DEFAULTS |= {"num_sanity_val_steps": 0, "log_every_n_steps": 10}
_NO_DEMO = ("BOSW_DATA", "SLURM_JOB_ID", "TORCHELASTIC_RUN_ID")
_OFFERED = ("n_points", "dim", "n_features", "n_classes", "seed")
_GLOBS = ("data.include", "data.exclude", "data.eval_include", "data.eval_exclude")
_OWN: dict[str, tuple[Any, Any, str]] = {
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
class Settings:
    """``values`` holds everything as plain data, as ``config.yaml`` stores it. The rest is ready to build from.

    ``linked`` names the task's arguments that come from the data, the selector's section or the seed.
    """

    values: dict[str, Any]
    task: type[LightningModule]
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
    return name, kind


def _linked(task: type, given: dict[str, Any]) -> Sequence[str]:
    """Of a user's task, only arguments that have no default and are not given."""
    required = [name for name, own in inspect.signature(task).parameters.items() if own.default is own.empty]
    return getattr(task, "linked", [name for name in required if name in _OFFERED and f"model.{name}" not in given])


def _parser(task: type, linked: Sequence[str], data_class: Any) -> LightningArgumentParser:
    parser = LightningArgumentParser(prog="bosw train", exit_on_error=False, dump_header=None, add_help=False)
    parser.add_argument("--config", action="config", help="A YAML file of settings. It may be given several times.")
    for name, (kind, default, text) in _OWN.items():
        parser.add_argument(f"--{name}", type=kind, default=default, help=text)
    parser.add_class_arguments(SelectorOptions, "selector")
    parser.add_class_arguments(data_class, "data", skip={"seed", "demo"}, instantiate=False, sub_configs=True)
    parser.add_class_arguments(task, "model", skip=set(linked), instantiate=False, fail_untyped=False, sub_configs=True)
    parser.add_class_arguments(WandbOptions, "wandb")
    parser.add_class_arguments(CheckpointOptions, "checkpoint")
    parser.add_lightning_class_args(Trainer, "trainer")
    parser.set_defaults(
        {f"trainer.{name}": value for name, value in TRAINER_DEFAULTS.items()} | getattr(task, "defaults", {})
    )
    return parser


def _values_of(flags: Sequence[str]) -> dict[str, Any]:
    """A first look, for the few settings on which the parser and its layers depend."""
    values: dict[str, Any] = {}
    for key, _, text in (flag.lstrip("-").partition("=") for flag in flags):
        value = None if text == "null" else text
        with contextlib.suppress(yaml.YAMLError):
            value = yaml.safe_load(text) if key in ("demo", *SECTIONS) or text[:1] == "[" else value
        values |= {f"{key}.{k}": v for k, v in value.items()} if isinstance(value, dict) else {key: value}
    return values


def _earlier_run(given: dict[str, Any]) -> Stored | None:
    """The run that this one resumes; else that of ``init_from``, which a resume no longer needs."""
    folder = Path(str(given.get("run_dir"))).expanduser()
    if (folder / "checkpoints" / LAST).exists():
        return open_run(folder)
    if not given.get("init_from"):
        return None
    source = Path(str(given["init_from"])).expanduser()
    if not source.exists():
        raise BoswError(f"{option('init_from')}: '{source}' does not exist. Name a run's folder, or a checkpoint.")
    return open_run(source)


def _inherited(task: Any, given: dict[str, Any]) -> dict[str, Any]:
    """What a run takes from that of ``init_from``."""
    earlier = _earlier_run(given) if given.get("init_from") else None
    if earlier is None or not hasattr(task, "inherited"):
        return {}
    with naming(earlier.path):
        return task.inherited(earlier.checkpoint, set(given), given.get("allow_import") or ())


def _merged(configs: list[Config], flagged: dict[str, Any]) -> dict[str, Any]:
    return {key: value for config in configs for key, value in config.values.items()} | flagged


def _for_this_run(config: Config, given: dict[str, Any]) -> Config:
    """A shipped recipe's options are for its own parts. And ``ae_best.yaml`` once was ``ae_patches.yaml``."""
    if not is_shipped(config):
        return config
    if config.path.name == "ae_best.yaml" and (earlier := _earlier_run(given)):
        encoder = earlier.checkpoint.get("hyper_parameters", {}).get("encoder")
        is_older = earlier.checkpoint.get("preprocessing", {}).get("rules", 1) == 1 and not given.get("init_from")
        if encoder != "graph" and (is_older or given["model.encoder"] == "graph"):
            return read_config(shipped_configs()["ae_patches.yaml"])
    replaced = [f"{key}_options" for key, value in config.values.items() if value != given[key]]
    return config._replace(values={key: value for key, value in config.values.items() if key not in replaced})


def _require_known(key: str, known: set[str], task: str) -> None:
    if key == "selector":
        raise BoswError(
            f"name a selector with {option('selector.name')}, or in a config with `selector: {{name: ...}}`."
        )
    if key not in SECTIONS and not any(f"{key.rstrip('+')}.".startswith(f"{name}.") for name in known):
        hint = re.search(r" Did you mean[^?]*\?|$", str(unknown("option", key, sorted(known))))
        raise BoswError(
            f"the {task} task has no option '{key}'.{hint and hint[0]} `bosw train --task {task} --help` lists them."
        )


def _explained(error: Exception, configs: list[Config], flagged: dict[str, Any]) -> BoswError:
    """The parser's message in one line, with the config that it is about."""
    message = " ".join(str(error).split())[:400]
    key = (re.findall(r'Parser key "([^"]+)"', str(error)) or [""])[-1]
    expected = dict.fromkeys(re.findall(r"Expected an? <class '(\w+)'>", str(error)))
    if key and expected and (given := re.search(r"(?:Given|Got) value: (.*)", str(error))):
        types = " or ".join(expected).replace("NoneType", "null")
        message = f"{key} must be of type {types}, not '{given[1][:60]}'. Correct it."
    for path, values, texts in (config for config in reversed(configs) if key in config.values and key not in flagged):
        if isinstance(values[key], int | float) and "str" in message:
            typed, read = texts[key], json.dumps(values[key])
            message = f'{key} is text, but YAML reads {typed} as {read}. Put it in quotes: "{typed}".'
        return BoswError(f"{path}: {message}")
    return BoswError(message)


def _as_lists(flags: Sequence[str]) -> list[str]:
    """A glob is no YAML, and its flag may be repeated."""
    kept, globs = [], dict[str, list[str]]()
    for key, equals, text in (flag.partition("=") for flag in flags):
        if key[2:] in _GLOBS and not re.fullmatch(r'null|\[\s*["\'].*\]', text):
            globs.setdefault(key, []).append(text)
        elif key != "--task":
            kept.append(key + equals + text)
    return kept + [f"{key}={json.dumps(texts, ensure_ascii=False)}" for key, texts in globs.items()]


def _layers(task: Any, configs: list[Config], given: dict[str, Any], defaults: Any, demo: bool) -> list[dict[str, Any]]:
    """The demo's schedule replaces the shipped recipes, but not what the user has chosen."""
    inherited = _inherited(task, given)
    own = [config.values for config in configs if not is_shipped(config)]
    chosen = {key for values in own for key, value in values.items() if value != defaults.get(key)} | inherited.keys()
    recipe = task.demo_settings(given) if demo and hasattr(task, "demo_settings") else {}
    return [inherited, *(config.values for config in configs), {key: recipe[key] for key in recipe.keys() - chosen}]


def resolve(config_names: Sequence[str], flags: Sequence[str]) -> Settings:
    """``flags`` are as the parser takes them: ``--key=value`` each."""
    look_in_working_folder()
    configs, flagged = [read_config(find_config(name)) for name in config_names], _values_of(flags)
    configs = [_for_this_run(config, _merged(configs, flagged)) for config in configs]
    given = _merged(configs, flagged)
    name, task = _task_named(str(given.get("task", "autoencoder")))
    data_class, linked = getattr(task, "data_class", PointCloudDataModule), _linked(task, given)
    with warnings.catch_warnings(action="ignore"):
        parser = _parser(task, linked, data_class)
        if flagged.keys() & {"h", "help", "help_all"}:
            print(usage_of(parser, name, is_whole="help_all" in flagged))
            raise SystemExit(0)
        known = {action.dest for action in options_in(parser)} - {*SECTIONS, "config"} | {"print_config"}
        for path, keys in [*((config.path, config.values) for config in configs), (None, flagged)]:
            for key in keys:
                with naming(path) if path else contextlib.nullcontext():
                    _require_known(key, known, name)

        has_input = data_class.has_input({key[5:]: value for key, value in given.items() if key.startswith("data.")})
        if not hasattr(task, "data_class") and task.train_dataloader is not LightningModule.train_dataloader:
            data_class = data_class if given.get("data.root") else None  # it has loaders of its own
        if given.get("demo") is None:
            demo = not (has_input or data_class is None or any(map(os.environ.get, _NO_DEMO)))
        else:
            demo = str(given["demo"]).lower() == "true"
        layers = [values | {"task": name} for values in _layers(task, configs, given, parser.get_defaults(), demo)]
        words = [f"--config={json.dumps(values, ensure_ascii=False)}" for values in layers]
        try:
            parsed = parser.parse_args([*words, *_as_lists(flags), f"--demo={demo}".lower()])
            parsed.pop("config")
            values = yaml.safe_load(parser.dump(parsed, skip_unset=False))
            require_version(option("format_version"), values["format_version"], CONFIG_VERSION)
            built = parser.instantiate(parsed)
        except (argparse.ArgumentError, TypeError, ValueError) as error:
            raise _explained(
                error.__cause__ if isinstance(error.__cause__, BoswError) else error, configs, flagged
            ) from None
    trainer, model, data = (dict(vars(built[part])) if built.get(part) else {} for part in ("trainer", "model", "data"))
    return Settings(
        values, task, linked, data_class, trainer, model, data, built.selector, built.wandb, built.checkpoint
    )


def settings_of(config_names: Sequence[str], values: dict[str, Any]) -> Settings:
    """Configs, and values by dotted key that overrule them."""
    texts = {key: value if isinstance(value, str | Path) else json.dumps(value) for key, value in values.items()}
    return resolve(config_names, [f"--{key}={text}" for key, text in texts.items()])
