"""An encoder, a decoder or a loss from its name or import path, and the way back from an object to those."""

import inspect
from collections.abc import Mapping
from typing import Any

from torch import nn

from bosw_lightning.core.errors import BoswError, log, option, unknown
from bosw_lightning.core.imports import import_class, import_path_of

Part = str | nn.Module

_GIVEN_BY_THE_TASK = ("dim", "latent_dim", "n_points", "selector")


def class_of(what: str, part: Part, built_in: Mapping[str, type[nn.Module]]) -> type[nn.Module]:
    if isinstance(part, nn.Module):
        return type(part)
    if not isinstance(part, str):
        raise BoswError(f"{option(f'model.{what}')} must be a name, an import path or a torch module, not {part!r}.")
    if "." not in part and part not in built_in:
        raise unknown(option(f"model.{what}"), part, built_in)
    kind = built_in.get(part) or import_class(what, part)
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise BoswError(f"the {what} '{part}' is not a torch module. Subclass torch.nn.Module.")
    return kind


def parameters_of(what: str, part: Part, built_in: Mapping[str, type[nn.Module]]) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(class_of(what, part, built_in)).parameters


def build_part(
    what: str,
    part: Part,
    built_in: Mapping[str, type[nn.Module]],
    offered: dict[str, Any],
    options: dict[str, Any] | None,
) -> nn.Module:
    """The class gets all of ``options``, and those of ``offered`` that it takes."""
    if isinstance(part, nn.Module):
        return part
    kind = class_of(what, part, built_in)
    signature = _signature_of(kind)
    takes_any = _takes_any_keyword(signature)
    arguments = {name: value for name, value in offered.items() if takes_any or name in signature.parameters}
    arguments |= options or {}
    try:
        signature.bind(**arguments)
    except TypeError as error:
        raise BoswError(f"{option(f'model.{what}_options')} do not fit the {what} '{part}': {error}.") from None
    return kind(**arguments)


def is_plain(value: object) -> bool:
    """Whether a checkpoint can hold it without a pickle."""
    if type(value) is dict:
        return is_plain([*value, *value.values()])
    if type(value) in (list, tuple):
        return all(map(is_plain, value))  # type: ignore[call-overload]
    return type(value) in (bool, int, float, str, type(None))


def _signature_of(kind: Any) -> inspect.Signature:
    """A module without a constructor of its own takes nothing, although nn.Module's seems to take anything."""
    return inspect.Signature() if kind.__init__ is nn.Module.__init__ else inspect.signature(kind)


def _takes_any_keyword(signature: inspect.Signature) -> bool:
    return any(parameter.kind is parameter.VAR_KEYWORD for parameter in signature.parameters.values())


def _argument_names(kind: type) -> list[str]:
    """Of its constructor. Its ``**keywords`` go on to its base class, whose names then count too."""
    names = []
    for base in kind.__mro__[:-1]:
        signature = _signature_of(base)
        for name, parameter in signature.parameters.items():
            if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD) and name not in names:
                names.append(name)
        if not _takes_any_keyword(signature):
            break
    return names


def describe(instance: object) -> tuple[str, dict[str, Any]]:
    """An object's import path, and the constructor's arguments that it keeps as attributes of the same name."""
    names = _argument_names(type(instance))
    attributes = {name: getattr(instance, name) for name in names if hasattr(instance, name)}
    kept = {name: value for name, value in attributes.items() if is_plain(value)}
    lost = [name for name in names if name not in kept and name not in _GIVEN_BY_THE_TASK]
    if lost:
        log.info(
            f"A checkpoint cannot record {', '.join(lost)} of {type(instance).__name__}: "
            "pass the object again to load it."
        )
    return import_path_of(instance), kept
