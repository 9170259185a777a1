"""What the package tells its user: errors that they can fix, and notices."""

import contextlib
import difflib
import logging
import math
import threading
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Iterator
from numbers import Integral, Real

log = logging.getLogger("bosw_lightning")
_warnings_lock = threading.RLock()


class BoswError(ValueError):
    """A fault that the user can fix. The command line prints it as one line and exits with 2."""


class Crash(BoswError):
    """A fault of the machine and not of the input, so the same command may well succeed."""


_spellings: list[Callable[[str], str]] = [lambda name: name.rpartition(".")[2]]


def option(name: str) -> str:
    """An option such as ``data.root``, as the caller writes it. In Python that is the argument, ``root``."""
    return _spellings[-1](name)


def spelling_so_far() -> Callable[[str], str]:
    return _spellings[-1]


@contextlib.contextmanager
def spelling_options(spell: Callable[[str], str]) -> Iterator[None]:
    """How the command line makes messages name its flags."""
    _spellings.append(spell)
    try:
        yield
    finally:
        _spellings.pop()


def printable(text: str) -> str:
    """A user's text, with control characters written out, so that it cannot act on a terminal, a table or a figure."""
    return "".join(c if c.isprintable() or unicodedata.category(c) == "Zs" else ascii(c)[1:-1] for c in text)


def first_line(error: BaseException) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0][:200].rstrip(". ")


def suggestion(name: str, known: Iterable[str]) -> str:
    nearest = difflib.get_close_matches(name.lower(), list(known), n=1, cutoff=0.5)
    return f" Did you mean '{nearest[0]}'?" if nearest else ""


def unknown(what: str, name: str, known: Iterable[str]) -> BoswError:
    """The error for a name that is not among ``known``, with the nearest one suggested."""
    names = list(known)
    listed = ", ".join(names[:60]) + (", ..." if len(names) > 60 else "")
    return BoswError(f"unknown {what} '{name}'.{suggestion(name, names)} Choose from: {listed}.")


def require_count(name: str, value: object, least: int = 1, most: int | None = None) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise BoswError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise BoswError(f"{name} must be at most {most:,}, not {int(value):,}.")


def require_number(name: str, value: object, least: float, most: float = math.inf, *, strict: bool = False) -> None:
    """Require a finite number from ``least`` to ``most``. With ``strict``, ``least`` itself is refused."""
    number = float(value) if isinstance(value, Real) else math.nan
    if not (math.isfinite(number) and least <= number <= most) or (strict and number == least):
        bounds = f"above {least:g}" if strict else f"of at least {least:g}"
        bounds += f" and at most {most:g}" if most < math.inf else ""
        raise BoswError(f"{name} must be a finite number {bounds}, not {value!r}.")


def require_version(what: object, version: object, newest: int) -> None:
    """Refuse stored data whose format this release does not know."""
    if isinstance(version, bool) or not isinstance(version, Integral) or not 1 <= int(version) <= newest:
        raise BoswError(
            f"{what} has format_version {version!r}, but this release reads up to {newest}. "
            "If a newer release wrote it, upgrade bosw-lightning."
        )


@contextlib.contextmanager
def without_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Yields those that it holds back. Two threads in ``catch_warnings`` at once could leave its filter on for good."""
    with _warnings_lock, warnings.catch_warnings(record=True, action="always") as held:
        yield held
