"""Tells Lightning how the process was started."""

import os
from typing import Any

from lightning.pytorch.plugins import environments as known

_MPI_LAUNCHERS = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "PMIX_RANK", "MV2_COMM_WORLD_SIZE")


def plain_environment(plugins: Any = None, is_alone: bool = False) -> list[Any]:
    """A Trainer's ``plugins``. Where no launcher shows, Lightning would start MPI only to ask it, which can abort.

    With ``is_alone``, the process ignores any launcher that started it.
    """
    plugins = list(plugins) if isinstance(plugins, list) else [plugins] if plugins else []
    launchers = known.TorchElasticEnvironment, known.SLURMEnvironment, known.LSFEnvironment
    is_launched = any(kind.detect() for kind in launchers) or any(name in os.environ for name in _MPI_LAUNCHERS)
    is_given = any(isinstance(plugin, known.ClusterEnvironment) for plugin in plugins)
    return plugins if (is_launched and not is_alone) or is_given else [*plugins, known.LightningEnvironment()]
