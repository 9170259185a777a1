"""A user's own classes, by import path."""

import importlib
import os
import sys
from collections.abc import Iterable

from .errors import BoswError, option


def look_in_working_folder() -> None:
    """An installed command does not import from there by itself."""
    if os.getcwd() not in sys.path and "" not in sys.path:
        sys.path.append(os.getcwd())
    importlib.invalidate_caches()


def import_class(what: str, path: str) -> object:
    module_name, _, class_name = path.rpartition(".")
    look_in_working_folder()
    try:
        return getattr(importlib.import_module(module_name), class_name)
    except (ImportError, AttributeError, SyntaxError, ValueError, TypeError) as error:
        raise BoswError(
            f"cannot load the {what} '{path}': {error}. Write it as module.Class, "
            "with the module in the working folder or on PYTHONPATH."
        ) from error


def require_allowed(what: str, name: str, allowed: Iterable[str] | str) -> None:
    """A name that comes from a stored file is imported only from a module, or a package, that the user has named."""
    allowed = [allowed] if isinstance(allowed, str) else allowed
    prefixes = tuple(f"{part.strip().removesuffix('.py')}." for entry in allowed for part in entry.split(","))
    if "." in name and not f"{name}.".startswith(prefixes):
        raise BoswError(
            f"its {what} is the class {name}, and a stored file never causes an import by itself. "
            f"If you trust that code, allow it with {option('allow_import')} {name.rpartition('.')[0]}."
        )


def import_path_of(part: object) -> str:
    """Of a class or a function; or of an object's class."""
    named = part if hasattr(part, "__qualname__") else type(part)
    return f"{named.__module__}.{named.__qualname__}"  # type: ignore[attr-defined]
