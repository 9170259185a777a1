"""Weights & Biases: online when logged in, offline otherwise, never prompting, and never stopping a run."""

import contextlib
import json
import os
import shlex
import signal
import threading
import urllib.error
import urllib.request
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger

from bosw_lightning.core.errors import first_line, log, option, unknown
from bosw_lightning.core.storage import write_json

STEP = "trainer/global_step"
_MODES = ("auto", "online", "offline", "disabled")
_PATIENCE = 10.0  # seconds for the service to answer


@dataclass
class WandbOptions:
    """Weights & Biases.

    Args:
        mode: auto (WANDB_MODE, else online when logged in and not a demo), online, offline or disabled.
        project: By default WANDB_PROJECT, else bosw-lightning.
        entity: By default WANDB_ENTITY, else your own.
        name: By default the folder's name.
        upload_geometry: Log inputs and reconstructions of your own data in 3-D. Generated shapes always are.
        upload_checkpoints: Log the final checkpoint as an artifact.
    """

    mode: str = "auto"
    project: str | None = None
    entity: str | None = None
    name: str | None = None
    upload_geometry: bool = False
    upload_checkpoints: bool = False

    def __post_init__(self) -> None:
        if self.mode not in _MODES:
            raise unknown(option("wandb.mode"), self.mode, _MODES)


def _answers(url: str) -> bool:
    """Whether the service replies at all. A thread bounds the wait, since a name lookup has no timeout of its own."""
    replied = threading.Event()

    def ask() -> None:
        try:
            urllib.request.urlopen(f"{url}/graphql", timeout=_PATIENCE).close()
            replied.set()
        except urllib.error.HTTPError as reply:
            if reply.code < 500:
                replied.set()
        except Exception:
            pass

    thread = threading.Thread(target=ask, daemon=True)
    thread.start()
    thread.join(_PATIENCE)
    return replied.is_set()


class WandbRunLogger(Logger):
    """One W&B run for a folder. Its id is kept in the folder, so that a resumed job continues it."""

    name = "wandb"
    version = ""

    def __init__(self, options: WandbOptions, folder: Path, config: dict[str, Any], demo: bool) -> None:
        super().__init__()
        self.options = options
        self.folder = folder
        self.shows_geometry = demo or options.upload_geometry
        self.run: Any = None
        self.logged: set[str] = set()  # the names since the monitor last looked
        self._warned = False
        mode = os.environ.get("WANDB_MODE", "auto") if options.mode == "auto" else options.mode
        if mode != "disabled" and os.environ.get("WANDB_DISABLED", "").lower() != "true":
            with self.guarded():
                self._start(config, wants_online=mode == "online" or (mode == "auto" and not demo))

    @contextlib.contextmanager
    def guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not self._warned:
                log.warning(
                    f"W&B failed ({' '.join(str(error).split())[:200]}). The run goes on, and its files are whole."
                )
            self._warned = True

    def _start(self, config: dict[str, Any], wants_online: bool) -> None:
        os.environ.setdefault("WANDB_SILENT", "true")
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        import wandb

        note = self.folder / "wandb.json"
        known: dict[str, Any] = {"id": os.environ.get("WANDB_RUN_ID") or uuid.uuid4().hex[:12], "segments": 0}
        with contextlib.suppress(OSError, ValueError, TypeError):
            known |= json.loads(note.read_text(encoding="utf-8"))
        write_json(note, known | {"segments": int(known["segments"]) + 1})
        shared: dict[str, Any] = {
            "project": self.options.project or os.environ.get("WANDB_PROJECT") or "bosw-lightning",
            "entity": self.options.entity,
            "name": self.options.name or os.environ.get("WANDB_NAME") or self.folder.resolve().name,
            "group": os.environ.get("WANDB_RUN_GROUP") or known["id"],
            "dir": str(self.folder),
            "config": config,
        }
        quiet = {"console": "off", "disable_git": True, "save_code": False, "finish_timeout": 60}
        if wants_online and wandb.login(prompt=False, verify=False):
            cause = f"no answer within {_PATIENCE:g} s"
            if _answers(wandb.setup().settings.base_url):
                try:
                    settings = wandb.Settings(**quiet)  # a service that answers gets W&B's own 90 s to start the run
                    self.run = wandb.init(**shared, id=known["id"], resume="allow", mode="online", settings=settings)
                except Exception as error:
                    cause = first_line(error)
            if self.run is None:
                log.warning(f"W&B did not accept the run ({cause}), so it is logged offline. {self._sync_hint()}")
        if self.run is None:  # an offline run cannot be continued, so each segment is a run of the same group
            segment = f"{known['id']}-{known['segments']}"
            self.run = wandb.init(**shared, id=segment, mode="offline", settings=wandb.Settings(**quiet))
        else:
            log.info(f"W&B: {self.run.url}")
        self.run.define_metric("*", step_metric=STEP)

    def _sync_hint(self) -> str:
        return f"To upload it: wandb sync {shlex.quote(str(self.folder / 'wandb'))}/offline-run-*"

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        """The run's config holds them."""

    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        """Against the optimiser steps that are done, as in ``metrics.csv``."""
        if self.run is not None:
            self.logged |= metrics.keys()
            with self.guarded():
                self.run.log({**metrics, STEP: (step or 0) + 1})

    def log_study(self, rows: list[dict[str, Any]], figures: list[Path]) -> None:
        if self.run is None:
            return
        with self.guarded():
            import wandb

            columns = list(dict.fromkeys(name for row in rows for name in row))
            table = wandb.Table(columns, [[row.get(name) for name in columns] for row in rows], allow_mixed_types=True)
            self.run.log({"results": table} | {path.stem: wandb.Image(str(path)) for path in figures})

    def finish(self, exit_code: int, checkpoint: Path | None = None) -> None:
        if self.run is None:
            return
        with self.guarded():
            if checkpoint and self.options.upload_checkpoints:
                self.run.log_artifact(str(checkpoint), name=f"model-{self.run.id}", type="model")
        with self.guarded():
            if exit_code > 128 and exit_code != 128 + signal.SIGINT:  # a sweep puts a pre-empted run back in its queue
                self.run.mark_preempting()
            if self.run.offline:
                log.info(f"W&B logged offline. {self._sync_hint()}")
            self.run.finish(exit_code)
        self.run = None
