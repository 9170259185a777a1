"""Weights & Biases: online when logged in, offline otherwise, never prompting, and never stopping a run."""

import contextlib
import json
import os
import shlex
import threading
import time
import urllib.error
import urllib.request
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._support.errors import log, unknown
from .._support.storage import write_json
from ..losses.sliced import Ranks
from ..plotting import thinned

STEP = "trainer/global_step"
_MODES = ("auto", "online", "offline", "disabled")
_PATIENCE = 10.0  # seconds for the service to answer
_MEDIA_PER_RUN = 20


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
            raise unknown("--wandb.mode", self.mode, _MODES)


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


def _coloured(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    from matplotlib import colormaps

    shares = (values - values.min()) / (np.ptp(values) or 1)
    return np.hstack([points, colormaps["viridis"](shares, bytes=True)[:, :3]])


class Tracker:
    """One W&B run for a folder. Its id is kept in the folder, so that a resumed job continues it."""

    def __init__(self, options: WandbOptions, folder: Path, config: dict[str, Any], demo: bool) -> None:
        self.options, self.folder, self.shows_geometry = options, folder, demo or options.upload_geometry
        self.run: Any = None
        self.clouds, self._since, self._next_media = 0, time.perf_counter(), 0.0
        self._warned = False
        mode = os.environ.get("WANDB_MODE", "auto") if options.mode == "auto" else options.mode
        if mode != "disabled" and os.environ.get("WANDB_DISABLED", "").lower() != "true":
            with self._guarded():
                self._start(config, wants_online=mode == "online" or (mode == "auto" and not demo))
            self._since = time.perf_counter()

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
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
            deadline = time.monotonic() + _PATIENCE
            if _answers(wandb.setup().settings.base_url):
                with contextlib.suppress(Exception):
                    settings = wandb.Settings(**quiet, init_timeout=max(1.0, deadline - time.monotonic()))
                    self.run = wandb.init(**shared, id=known["id"], resume="allow", mode="online", settings=settings)
            if self.run is None:
                log.warning(
                    f"W&B did not accept the run within {_PATIENCE:g} s, so it is logged offline. {self._sync_hint()}"
                )
        if self.run is None:  # an offline run cannot be continued, so each segment is a run of the same group
            segment = f"{known['id']}-{known['segments']}"
            self.run = wandb.init(**shared, id=segment, mode="offline", settings=wandb.Settings(**quiet))
        else:
            log.info(f"W&B: {self.run.url}")
        self.run.define_metric("*", step_metric=STEP)

    def _sync_hint(self) -> str:
        return f"To upload it: wandb sync {shlex.quote(str(self.folder / 'wandb'))}/offline-run-*"

    def log_step(self, trainer: Any, task: Any, metrics: dict[str, float]) -> None:
        if self.run is None:
            return
        with self._guarded():
            step, total, loss = trainer.global_step, trainer.estimated_stepping_batches, task.loss
            values: dict[str, Any] = {STEP: step, "epoch": trainer.current_epoch, **metrics}
            values["speed/clouds_per_second"] = self.clouds / (time.perf_counter() - self._since)
            values |= {"selector/seconds": loss._selecting_seconds, "selector/slices": loss._slices}
            if len(metrics) > 1 and (step >= self._next_media or step == total):
                self._next_media = step + max(total / _MEDIA_PER_RUN, 1) if 0 < total < np.inf else 1.5 * step
                values |= self._media(task)
            self.run.log(values)
        self.clouds, self._since = 0, time.perf_counter()

    def _media(self, task: Any) -> dict[str, Any]:
        import wandb

        directions, costs = (values[:4096].double().numpy() for values in task.loss._last_slices(Ranks()))
        media: dict[str, Any] = {"selector/directions": wandb.Object3D(_coloured(thinned(directions), costs))}
        if self.shows_geometry:
            for name, clouds in task.previews().items():
                media[f"clouds/{name}"] = [wandb.Object3D(thinned(cloud)) for cloud in clouds[:4]]
        return media

    def log_study(self, rows: list[dict[str, Any]], figures: list[Path]) -> None:
        if self.run is None:
            return
        with self._guarded():
            import wandb

            columns = list(dict.fromkeys(name for row in rows for name in row))
            table = wandb.Table(columns, [[row.get(name) for name in columns] for row in rows], allow_mixed_types=True)
            self.run.log({"results": table} | {path.stem: wandb.Image(str(path)) for path in figures})

    def finish(self, exit_code: int, checkpoint: Path | None = None) -> None:
        if self.run is None:
            return
        with self._guarded():
            if checkpoint and self.options.upload_checkpoints:
                self.run.log_artifact(str(checkpoint), name=f"model-{self.run.id}", type="model")
        with self._guarded():
            if exit_code > 128:
                self.run.mark_preempting()
            if self.run.offline:
                log.info(f"W&B logged offline. {self._sync_hint()}")
            self.run.finish(exit_code)
        self.run = None
