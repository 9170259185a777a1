"""The settings of a run. From weakest to strongest: the task's defaults, configs in order, flags."""

import argparse
import json
import os
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from lightning.pytorch import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from .._support.errors import BoswError, option, require_version, unknown
from ..data.options import DataOptions
from ..data.pairs import ImageOptions, PairOptions
from ..directions import SelectorOptions
from ..tasks.autoencoder import AutoencoderOptions
from ..tasks.flow import FlowOptions
from .checkpointer import CheckpointOptions
from .config_files import CONFIG_VERSION, SECTIONS, Config, find_config, read_config, shipped_configs
from .fine_tuning import inherited_settings
from .jobs import Job
from .kinds import KINDS, TaskKind
from .wandb_logger import WandbOptions

_NO_DEMO = ("BOSW_DATA", "SLURM_JOB_ID", "TORCHELASTIC_RUN_ID")


@dataclass
class Settings:
    """``values`` holds everything as plain data, as ``config.yaml`` stores it."""

    values: dict[str, Any]
    kind: TaskKind
    trainer: dict[str, Any]
    model: AutoencoderOptions | FlowOptions
    data: DataOptions | PairOptions | ImageOptions
    selector: SelectorOptions
    wandb: WandbOptions
    checkpoint: CheckpointOptions

    def job(self, seed: int) -> Job:
        arguments = vars(self.model) | self.selector.arguments() | {"seed": seed}
        return self.kind.job(self.data, arguments, self.values["demo"])


class _Parser(LightningCLI):
    """LightningCLI's parser, with one task's options. The objects are built later, once the run's folder is known."""

    def __init__(self, task: str, configs: list[Config], flags: list[str]) -> None:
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
        parser.add_argument("--init_from", type=str | None, help="Start from this run's weights, and take its network.")
        parser.add_argument(
            "--allow_import",
            type=list[str] | str | None,
            help="Modules that the run of init_from may import its classes from.",
        )
        parser.add_class_arguments(SelectorOptions, "selector")
        parser.add_class_arguments(self.kind.data_options, "data")
        parser.add_class_arguments(self.kind.model_options, "model")
        parser.add_class_arguments(WandbOptions, "wandb")
        parser.add_class_arguments(CheckpointOptions, "checkpoint")
        parser.add_lightning_class_args(Trainer, "trainer")
        parser.set_defaults({f"trainer.{name}": value for name, value in self.kind.trainer.items()})

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        self.known = {*parser.get_defaults().keys(), "help", "print_config"} - set(SECTIONS)
        for config in self.configs:
            self._check(config)
        layers = [config.values for config in self.configs]
        first = self._parse(layers, [flag for flag in self.flags if not flag.startswith("--print_config")])
        demo = first.demo
        if demo is None:
            named = self.kind.job.has_input(self.kind.data_options(**first.data.as_dict()))
            demo = not named and not any(os.environ.get(name) for name in _NO_DEMO)
        inherited = {}
        if first.init_from and self.task == "autoencoder":
            named_keys = {key for values in layers for key in values} | {
                flag[2:].partition("=")[0] for flag in self.flags
            }
            inherited = inherited_settings(first.init_from, first.run_dir, named_keys, first.allow_import or ())
        if demo:  # its schedule replaces the shipped recipes, but not what the user has chosen
            shipped = [path.resolve() for path in shipped_configs().values()]
            own = [config.values for config in self.configs if config.path.resolve() not in shipped]
            defaults = parser.get_defaults()
            chosen = {key for values in own for key, value in values.items() if value != defaults.get(key)}
            recipe = self.kind.demo_for(first.model.get("encoder"))
            layers.append({key: recipe[key] for key in recipe.keys() - chosen - inherited.keys()})
        self.config = self._parse([inherited, *layers], [*self.flags, f"--demo={demo}".lower()])

    def _check(self, config: Config) -> None:
        try:
            self._parse([config.values], [])
        except BoswError as error:
            for key, text in config.texts.items():
                value = config.values.get(key)
                if key in str(error) and isinstance(value, int | float) and "str" in str(error):
                    raise BoswError(
                        f"{config.path}: {key} is text, but YAML reads {text} as {json.dumps(value)}. "
                        f'Put it in quotes: "{text}".'
                    ) from None
            raise BoswError(f"{config.path}: {error}") from None

    def _parse(self, layers: list[dict[str, Any]], flags: list[str]) -> Any:
        keys = [key for values in layers for key in values]
        keys += [flag[2:].partition("=")[0] for flag in flags if flag.startswith("--")]
        for key in keys:
            is_section = key in SECTIONS and key != "selector"
            if not is_section and not any(f"{key.rstrip('+')}.".startswith(f"{known}.") for known in self.known):
                raise BoswError(self._unknown(key))
        try:
            return self.parser.parse_args(
                [f"--config={json.dumps(values, ensure_ascii=False)}" for values in layers if values] + flags
            )
        except (argparse.ArgumentError, TypeError, ValueError) as error:
            raise BoswError(_one_line(str(error))) from None

    def _unknown(self, key: str) -> str:
        if key == "selector":
            return f"name a selector with {option('selector.name')}, or in a config with `selector: {{name: ...}}`."
        hint = re.search(r" Did you mean[^?]*\?", str(unknown("option", key, sorted(self.known))))
        listing = f"`bosw train --task {self.task} --help` lists them."
        return f"the {self.task} task has no option '{key}'.{hint[0] if hint else ''} {listing}"

    def _set_seed(self) -> None:
        """The run does this, since a resumed one takes its seed from the checkpoint."""

    def instantiate_classes(self) -> None:
        self.config.pop("config", None)
        values = yaml.safe_load(self.parser.dump(self.config, skip_unset=False))
        require_version(option("format_version"), values["format_version"], CONFIG_VERSION)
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


def resolve(config_names: Sequence[str], flags: Sequence[str]) -> Settings:
    """``flags`` are as the parser takes them: ``--key=value`` each."""
    configs = [read_config(path) for path in map(find_config, config_names)]
    tasks = [config.values["task"] for config in configs if "task" in config.values]
    task = str(["autoencoder", *tasks, *(flag.partition("=")[2] for flag in flags if flag.startswith("--task="))][-1])
    task = task.strip().lower().replace("colour", "color")
    if task not in KINDS:
        raise unknown("task", task, KINDS)
    configs = [config._replace(values=config.values | {"task": task}) for config in configs]
    with warnings.catch_warnings(action="ignore"):
        return _Parser(task, configs, [flag for flag in flags if not flag.startswith("--task=")]).settings


def settings_of(config_names: Sequence[str], values: dict[str, Any]) -> Settings:
    """Configs, and values by dotted key that overrule them."""
    texts = {key: value if isinstance(value, str | Path) else json.dumps(value) for key, value in values.items()}
    return resolve(config_names, [f"--{key}={text}" for key, text in texts.items()])
