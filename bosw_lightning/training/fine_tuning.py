"""A new run that starts from another's weights."""

from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from .._support.errors import BoswError, option
from .._support.imports import require_allowed
from ..io.checkpoint import LAST, open_autoencoder
from ..io.content import naming
from ..models import ARCHITECTURE
from ..tasks import Autoencoder
from ..tasks.task import Task


def inherited_settings(
    source: str, run_dir: str | None, named: Collection[str], allowed: Iterable[str]
) -> dict[str, Any]:
    """The other run's network, as far as the user has not ``named`` its settings.

    A resume needs only its own folder.
    """
    has_begun = run_dir and Path(run_dir, "checkpoints", LAST).expanduser().exists()
    if not has_begun and not Path(source).expanduser().exists():
        raise BoswError(f"{option('init_from')}: '{source}' does not exist. Name a run's folder, or a checkpoint.")
    path, checkpoint = open_autoencoder(Path(str(run_dir) if has_begun else source))
    stored = checkpoint["hyper_parameters"]
    values = {f"model.{key}": stored[key] for key in ARCHITECTURE if key in stored and key not in ("n_points", "dim")}
    for what in ("encoder", "decoder"):
        if f"model.{what}" in named:
            values.pop(f"model.{what}_options", None)
        else:
            with naming(path):
                require_allowed(what, stored.get(what, ""), allowed)
    return {key: value for key, value in (values | {"data.n_points": stored["n_points"]}).items() if key not in named}


def load_weights(task: Task, source: str) -> None:
    if not isinstance(task, Autoencoder):
        raise BoswError(f"a flow has no weights to start from. Leave out {option('init_from')}.")
    path, checkpoint = open_autoencoder(Path(source))
    with naming(path):
        stored = checkpoint["hyper_parameters"]
        sizes = (
            f"{option('data.n_points')} {stored['n_points']} and {option('model.latent_dim')} {stored['latent_dim']}"
        )
        task.network.load_weights(checkpoint["state_dict"], f"Keep that run's encoder, decoder, {sizes}.")
