"""The command line of ``bosw train``. From weakest to strongest: the task's defaults, configs in order, flags."""

import argparse
import json
import os
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from lightning.pytorch import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from .._support.errors import BoswError, require_number, require_version, unknown
from ..directions import SelectorOptions
from .config_files import CONFIG_VERSION, SECTIONS, find_config, flatten, read_config, shipped_configs
from .kinds import KINDS, TaskKind
from .tracking import WandbOptions

_NO_DEMO = ("BOSW_DATA", "SLURM_JOB_ID", "TORCHELASTIC_RUN_ID")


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
        require_number("--checkpoint.every_seconds", self.every_seconds, 0)


@dataclass
class Settings:
    """``values`` holds everything as plain data, as ``config.yaml`` stores it."""

    values: dict[str, Any]
    kind: TaskKind
    trainer: dict[str, Any]
    model: Any
    data: Any
    selector: SelectorOptions
    wandb: WandbOptions
    checkpoint: CheckpointOptions


class _Parser(LightningCLI):
    """LightningCLI's parser, with one task's options. The objects are built later, once the run's folder is known."""

    def __init__(self, task: str, configs: list[tuple[Path, dict[str, Any]]], flags: list[str]) -> None:
        self.task, self.kind, self.configs, self.flags = task, KINDS[task], configs, flags
        description = f"Train with the sliced Wasserstein distance. Shipped configs: {', '.join(shipped_configs())}."
        super().__init__(
            seed_everything_default=0,
            parser_kwargs={
                "prog": "bosw train",
                "description": description,
                "exit_on_error": False,
                "dump_header": None,
            },
            run=False,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--format_version", type=int, default=CONFIG_VERSION, help="The version of the config format."
        )
        parser.add_argument(
            "--task", choices=list(KINDS), default=self.task, help="It decides the model and data options."
        )
        parser.add_argument("--run_dir", type=str | None, help="The run's folder. The same one again resumes the run.")
        parser.add_argument(
            "--demo", type=bool | None, help="Run on generated input. By default, when no data is found."
        )
        parser.add_argument(
            "--dry_run", type=bool, default=False, help="Check everything, and estimate time and memory."
        )
        parser.add_class_arguments(SelectorOptions, "selector")
        parser.add_class_arguments(self.kind.data_options, "data")
        parser.add_class_arguments(self.kind.model_options, "model")
        parser.add_class_arguments(WandbOptions, "wandb")
        parser.add_class_arguments(CheckpointOptions, "checkpoint")
        parser.add_lightning_class_args(Trainer, "trainer")
        parser.set_defaults({f"trainer.{name}": value for name, value in self.kind.trainer.items()})

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        self.known = {action.dest for action in parser._actions} - set(SECTIONS)
        for path, values in self.configs:
            self._parse([values], [], f"{path}: ")
        layers = [values for _, values in self.configs]
        quiet = [flag for flag in self.flags if not flag.startswith("--print_config")]
        first = self._parse(layers, quiet)
        demo = first.demo
        if demo is None:
            named = self.kind.datamodule.has_input(self.kind.data_options(**first.data.as_dict()))
            demo = not named and not any(os.environ.get(name) for name in _NO_DEMO)
        if demo:  # its schedule replaces the shipped recipes, but not what the user has chosen
            shipped = [path.resolve() for path in shipped_configs().values()]
            own = [values for path, values in self.configs if path.resolve() not in shipped]
            defaults = parser.get_defaults()
            chosen = {key for values in own for key, value in values.items() if value != defaults.get(key)}
            layers.append({key: value for key, value in self.kind.demo.items() if key not in chosen})
        self.config = self._parse(layers, [*self.flags, f"--demo={demo}".lower()])

    def _parse(self, layers: list[dict[str, Any]], flags: list[str], where: str = "") -> Any:
        keys = [key for values in layers for key in values]
        keys += [flag[2:].partition("=")[0] for flag in flags if flag.startswith("--")]
        for key in keys:
            is_section = key in SECTIONS and key != "selector"
            if not is_section and not any(f"{key.rstrip('+')}.".startswith(f"{known}.") for known in self.known):
                raise BoswError(f"{where}{self._unknown(key)}")
        try:
            return self.parser.parse_args(
                [f"--config={json.dumps(values, ensure_ascii=False)}" for values in layers if values] + flags
            )
        except (argparse.ArgumentError, TypeError, ValueError) as error:
            raise BoswError(where + _one_line(str(error))) from None

    def _unknown(self, key: str) -> str:
        if key == "selector":
            return "name a selector with --selector.name, or in a config with `selector: {name: ...}`."
        hint = re.search(r" Did you mean[^?]*\?", str(unknown("option", key, sorted(self.known))))
        listing = f"`bosw train --task {self.task} --help` lists them."
        return f"the {self.task} task has no option '{key}'.{hint[0] if hint else ''} {listing}"

    def _set_seed(self) -> None:
        """The run does this, since a resumed one takes its seed from the checkpoint."""

    def instantiate_classes(self) -> None:
        self.config.pop("config", None)
        values = yaml.safe_load(self.parser.dump(self.config, skip_unset=False))
        require_version("--format_version", values["format_version"], CONFIG_VERSION)
        try:
            built = self.parser.instantiate(self.config)
        except ValueError as error:
            raise BoswError(_one_line(str(error.__cause__ or error))) from None
        sections = (built[name] for name in ("model", "data", "selector", "wandb", "checkpoint"))
        self.settings = Settings(values, self.kind, dict(vars(built.trainer)), *sections)


def _one_line(message: str) -> str:
    key = re.search(r'Parser key "([^"]+)"', message)
    expected = dict.fromkeys(re.findall(r"Expected an? <class '(\w+)'>", message))
    given = re.search(r"(?:Given|Got) value: (.*)", message)
    if key and expected and given:
        kinds = " or ".join(expected).replace("NoneType", "null")
        return f"{key[1]} must be of type {kinds}, not '{given[1][:60]}'. Correct it."
    return " ".join(message.split())[:400]


def _split(args: list[str]) -> tuple[list[str], list[str]]:
    """The configs' names, and the flags, each as one ``--key=value``. A flag with no value means true."""
    names, flags, rest = [], [], list(args)
    while rest:
        word = rest.pop(0)
        key, equals, value = word.partition("=")
        if not key.startswith("--") and key not in ("-c", "-h"):
            raise BoswError(
                f"unexpected argument '{word}'. Options are written --key value, and a config --config FILE."
            )
        if not equals and key in ("-h", "--help", "--print_config"):
            flags.append(key)
            continue
        if not equals:
            has_value = bool(rest) and not rest[0].startswith("--") and rest[0] != "-c"
            if not has_value and key not in ("--dry_run", "--demo"):
                raise BoswError(f"{key} needs a value.")
            value = rest.pop(0) if has_value else "true"
        if key in ("-c", "--config"):
            names.append(value)
        else:
            flags.append(f"{key}={value}")
    return names, flags


def parse(args: list[str]) -> Settings:
    names, flags = _split(args)
    configs = [(path, read_config(path)) for path in map(find_config, names)]
    tasks = [values["task"] for _, values in configs if "task" in values]
    task = str(["autoencoder", *tasks, *(flag.partition("=")[2] for flag in flags if flag.startswith("--task="))][-1])
    task = task.strip().lower().replace("colour", "color")
    if task not in KINDS:
        raise unknown("task", task, KINDS)
    configs = [(path, values | {"task": task}) for path, values in configs]
    flags = [flag for flag in flags if not flag.startswith("--task=")]
    with warnings.catch_warnings(action="ignore"):
        return _Parser(task, configs, flags).settings


def result_settings(settings: Settings, seed: int, data: Any, selector_options: dict[str, Any]) -> dict[str, Any]:
    """The settings that change the result, by dotted key. A resume must match them."""
    values, selector = settings.values, settings.selector
    name = selector.name if "." in selector.name else selector.name.strip().lower()
    trainer = ("accumulate_grad_batches", "gradient_clip_val", "limit_train_batches")
    return flatten(
        {
            "task": values["task"],
            "seed_everything": seed,
            "model": {
                k: v for k, v in vars(settings.model).items() if k not in ("lean", "exact_clouds", "exact_every")
            },
            "selector": {"name": name, "n_projections": selector.n_projections, **selector_options},
            "data": data.identity(),
            "trainer": {key: values["trainer"][key] for key in trainer},
        }
    )


def require_same(folder: Path, stored: dict[str, Any], current: dict[str, Any], defaults: dict[str, Any]) -> None:
    """A key that the stored run lacks is newer than it, and every new option defaults to the older behaviour."""
    before = {key: stored.get(key, defaults.get(key)) for key in current}
    changed = [key for key in current if before[key] != current[key]]
    if "task" in changed or "selector.name" in changed:  # their options differ as a matter of course
        changed = [key for key in changed if key in stored]
    if changed:
        shown = "; ".join(f"{key} was {before[key]!r} and is now {current[key]!r}" for key in changed)
        raise BoswError(f"{folder} holds a run with other settings: {shown}. Restore them, or use a new --run_dir.")
