"""An encoder, a decoder or a loss from its name or import path, and the way back from an object to those."""

import inspect
from collections.abc import Mapping
from typing import Any

from torch import nn

from .._support.errors import BoswError, option, unknown
from .._support.imports import import_class

Part = str | nn.Module


def build_part(
    what: str, part: Part, built_in: Mapping[str, type[nn.Module]], offered: dict[str, Any], options: dict[str, Any]
) -> nn.Module:
    """The class gets all of ``options``, and those of ``offered`` that it takes."""
    if isinstance(part, nn.Module):
        return part
    if not isinstance(part, str):
        raise BoswError(f"{option(f'model.{what}')} must be a name, an import path or a torch module, not {part!r}.")
    if "." not in part and part not in built_in:
        raise unknown(option(f"model.{what}"), part, built_in)
    kind = built_in.get(part) or import_class(what, part)
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise BoswError(f"the {what} '{part}' is not a torch module. Subclass torch.nn.Module.")
    signature = inspect.Signature() if kind.__init__ is nn.Module.__init__ else inspect.signature(kind)
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in signature.parameters.values())
    arguments = {name: value for name, value in offered.items() if takes_any or name in signature.parameters} | options
    try:
        signature.bind(**arguments)
    except TypeError as error:
        raise BoswError(f"{option(f'model.{what}_options')} do not fit the {what} '{part}': {error}.") from None
    return kind(**arguments)


def _is_plain(value: object) -> bool:
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))  # type: ignore[call-overload]
    return type(value) in (bool, int, float, str, type(None))


def describe(instance: object) -> tuple[str, dict[str, Any]]:
    """An object's import path, and the constructor's arguments that it keeps as attributes of the same name."""
    kind = type(instance)
    kept = {name: getattr(instance, name, kind) for name in inspect.signature(kind).parameters}
    return f"{kind.__module__}.{kind.__qualname__}", {name: value for name, value in kept.items() if _is_plain(value)}
