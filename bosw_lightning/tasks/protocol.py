"""All that ``bosw train`` asks of a task beyond Lightning's interface. docs/extending.md explains each."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from lightning import LightningModule

from bosw_lightning.datamodules.protocol import RunData
from bosw_lightning.stored.migrate import Checkpoint


def _no_settings(*_: Any) -> dict[str, Any]:
    return {}


@dataclass(frozen=True)
class TaskHooks:
    """A task is any LightningModule. It may have any of these as an attribute or a method; here are the defaults.

    Attributes:
        monitor: The metric that chooses ``best.ckpt``, and that the progress bar shows.
        mode: Whether its ``"min"`` or its ``"max"`` is best.
        defaults: Settings, by dotted key.
        cosmetic: The constructor's arguments that may change when a run resumes.
        linked: Those that come from the data and the run. By default, any of the usual ones that has no default.
        data_class: What the ``data:`` section sets up.
        demo_settings: ``(given)``: settings for a run on generated input.
        inherited: ``(checkpoint, named, allowed)``: settings that come with the weights of ``--init_from``.
        start_from: ``(checkpoint)``: take those weights. By default, all of them.
        previews: ``(data)``: rows of clouds and their titles, for Weights & Biases.
        save_results: ``(folder, data, step)``: write files at the end of a run.
    """

    monitor: str | None = None
    mode: str = "min"
    defaults: dict[str, Any] = field(default_factory=dict)
    cosmetic: Sequence[str] = ()
    linked: Sequence[str] | None = None
    data_class: type[RunData] | None = None
    demo_settings: Callable[..., dict[str, Any]] = _no_settings
    inherited: Callable[..., dict[str, Any]] = _no_settings
    start_from: Callable[[Checkpoint], None] | None = None
    previews: Callable[..., Any] | None = None
    save_results: Callable[..., None] | None = None

    @classmethod
    def of(cls, task: LightningModule | type[LightningModule]) -> "TaskHooks":
        names = (hook.name for hook in dataclasses.fields(cls))
        return cls(**{name: getattr(task, name) for name in names if hasattr(task, name)})
