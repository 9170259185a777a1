"""Keyword arguments that a dataclass declares, so that Python and the command line share one list of them."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from .errors import unknown

Kind = TypeVar("Kind", bound=type)


def require_known(kind: type, given: dict[str, Any]) -> dict[str, Any]:
    known = [field.name for field in dataclasses.fields(kind)]
    for name in given.keys() - known:
        raise unknown("argument", name, known)
    return given


def documenting(options: type) -> Callable[[Kind], Kind]:
    """Add the dataclass's arguments to the end of a class's docstring, so that ``help`` lists them."""

    def extend(kind: Kind) -> Kind:
        kind.__doc__ = f"{inspect.getdoc(kind)}{(inspect.getdoc(options) or '').partition('Args:')[2]}"
        return kind

    return extend
