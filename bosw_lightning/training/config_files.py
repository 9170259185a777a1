"""Finds and reads YAML configs."""

import re
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from bosw_lightning.core.errors import BoswError, option, require_version, unknown
from bosw_lightning.core.io.content import decode, naming
from bosw_lightning.stored.migrate import migrated_config

CONFIG_VERSION = 1
SECTIONS = ("trainer", "model", "data", "selector", "wandb", "checkpoint")
_MOST_BYTES = 1 << 20


class Config(NamedTuple):
    """A file's values by dotted key."""

    path: Path
    values: dict[str, Any]

    def typed(self, key: str) -> str:
        """A value as it stands in the file, for a message."""
        return flatten(yaml.load(_text_of(self.path), yaml.BaseLoader))[key]


def _text_of(path: Path) -> str:
    return decode(path.read_bytes()).replace("\xa0", " ")


class _Loader(yaml.SafeLoader):
    """Reads ``1e-3`` as a number and ``03001627`` as text, and refuses a key that is given twice."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value in seen:
                raise BoswError(f"line {key.start_mark.line + 1} repeats the key '{key.value}'. Keep one of them.")
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)

    def whole_number(self, node: yaml.ScalarNode) -> int | str:
        if re.fullmatch(r"0\d{7}", node.value):  # a synset id, which YAML would take for octal
            return node.value
        return int(node.value) if node.value.isdigit() else self.construct_yaml_int(node)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?\d+\.?\d*[eE][-+]?\d+$"), list("-+0123456789")
)
_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.whole_number)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda _, node: node.value)


def shipped_configs() -> dict[str, Path]:
    folder = Path(str(resources.files("bosw_lightning").joinpath("configs")))
    if not folder.is_dir():  # a checkout keeps them beside the package
        folder = folder.parent.parent / "configs"
    return {path.name: path for path in sorted(folder.glob("*.yaml"))}


def is_shipped(config: Config) -> bool:
    return config.path.resolve() in (path.resolve() for path in shipped_configs().values())


def find_config(name: str) -> Path:
    """A bare name is looked up in the working folder, then among the shipped configs."""
    path = Path(name).expanduser()
    shipped = shipped_configs()
    if path.exists() and not path.is_dir():
        return path
    if path.name != name:
        raise BoswError(f"{option('config')}: {name} is not a file. Check the path.")
    if config := shipped.get(name) or shipped.get(f"{name}.yaml"):
        return config
    raise unknown("config", name, shipped)


def flatten(values: dict[str, Any], depth: int = 1) -> dict[str, Any]:
    """``{"a": {"b": 1}}`` as ``{"a.b": 1}``."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        if isinstance(value, dict) and depth and "." not in str(key):
            flat |= {f"{key}.{inner}": item for inner, item in flatten(value, depth - 1).items()}
        else:
            flat[str(key)] = value
    return flat


def read_config(path: Path) -> Config:
    with naming(path):
        if path.stat().st_size > _MOST_BYTES:
            raise BoswError("it is over 1 MiB, which no config is. Name a YAML file of settings.")
        try:
            values = yaml.load(_text_of(path), _Loader)
        except yaml.MarkedYAMLError as error:
            line = error.problem_mark.line + 1 if error.problem_mark else 1
            raise BoswError(
                f"line {line} is not valid YAML: {error.problem}. Correct it; indent with spaces."
            ) from None
        if not isinstance(values, dict):
            raise BoswError("it holds no settings. Write them as `key: value` lines, as the shipped ones have.")
        if "config" in values:
            raise BoswError(
                f"a config cannot include another. Remove its 'config' key, and give {option('config')} twice."
            )
        version = str(values.get("format_version", CONFIG_VERSION))
        require_version("it", int(version) if version.isdigit() else version, CONFIG_VERSION)
    kept = {key: value for key, value in values.items() if value is not None or key not in SECTIONS}
    return Config(path, migrated_config(flatten(kept)))
