"""What ``bosw train`` asks of its ``data:`` section, which is a DataModule or a pair of clouds or images."""

from typing import Any

from lightning import Trainer

from bosw_lightning.stored.migrate import Checkpoint


class RunData:
    @classmethod
    def has_input(cls, settings: dict[str, Any]) -> bool:
        """Whether these settings, or the usual places, hold any. If not, the run is a demo."""
        raise NotImplementedError

    @property
    def arguments(self) -> dict[str, Any]:
        """Those of a task's constructor that follow from its data."""
        raise NotImplementedError

    @property
    def dim(self) -> int:
        raise NotImplementedError

    @property
    def may_choose_best(self) -> bool:
        """Whether its scores may choose ``best.ckpt``."""
        return False

    def continue_from(self, checkpoint: Checkpoint) -> None:
        """The run resumes from this."""

    def start_from(self, checkpoint: Checkpoint) -> None:
        """The run takes its first weights from this."""

    def check_trainer(self, trainer: Trainer) -> None:
        """Refuse what cannot work."""

    def identity(self) -> dict[str, Any]:
        """What about the data changes the result."""
        raise NotImplementedError

    def summary(self) -> str:
        raise NotImplementedError
