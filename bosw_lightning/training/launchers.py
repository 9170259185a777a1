"""How this process was started: by torchrun, Slurm, MPI or nothing."""

import os
from typing import Any, NamedTuple

from lightning.pytorch.plugins import environments as known

from bosw_lightning.core.errors import BoswError

_MPI_LAUNCHERS = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "PMIX_RANK", "MV2_COMM_WORLD_SIZE")


class Launch(NamedTuple):
    launcher: str
    tasks: int  # on each node
    nodes: int


def launch_of_process() -> Launch | None:
    env = os.environ
    if "TORCHELASTIC_RUN_ID" in env and "LOCAL_WORLD_SIZE" in env:
        return Launch("torchrun", int(env["LOCAL_WORLD_SIZE"]), int(env["WORLD_SIZE"]) // int(env["LOCAL_WORLD_SIZE"]))
    if "SLURM_NTASKS" not in env or env.get("SLURM_JOB_NAME") in ("bash", "interactive"):  # as Lightning decides it
        return None
    tasks = int(env["SLURM_NTASKS"])
    nodes = int(env.get("SLURM_NNODES", 1))
    if tasks > 1 and env.get("ENVIRONMENT") == "BATCH" and "SLURM_STEP_ID" not in env:
        raise BoswError(f"the Slurm job has {tasks} tasks, but only this one was started. Put srun before the command.")
    if tasks % nodes:
        raise BoswError(f"Slurm's {tasks} tasks do not divide over {nodes} nodes. Use --ntasks-per-node.")
    env.setdefault("SLURM_NTASKS_PER_NODE", str(tasks // nodes))
    return Launch("Slurm", tasks // nodes, nodes)


def plain_environment(plugins: Any = None, is_alone: bool = False) -> list[Any]:
    """A Trainer's ``plugins``. Where no launcher shows, Lightning would start MPI only to ask it, which can abort.

    With ``is_alone``, the process ignores any launcher that started it.
    """
    plugins = list(plugins) if isinstance(plugins, list) else [plugins] if plugins else []
    launchers = known.TorchElasticEnvironment, known.SLURMEnvironment, known.LSFEnvironment
    is_launched = any(kind.detect() for kind in launchers) or any(name in os.environ for name in _MPI_LAUNCHERS)
    is_given = any(isinstance(plugin, known.ClusterEnvironment) for plugin in plugins)
    return plugins if (is_launched and not is_alone) or is_given else [*plugins, known.LightningEnvironment()]
