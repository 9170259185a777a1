"""The encoder as an ONNX file, with the preprocessing inside."""

import contextlib
import dataclasses
import io
import logging
import shlex
import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from bosw_lightning.core.errors import BoswError, first_line, log, without_warnings
from bosw_lightning.core.storage import atomic
from bosw_lightning.datamodules.batch import CloudBatch, input_of
from bosw_lightning.datamodules.transforms import Normalise

from .model import TrainedModel

_TOLERANCE = 1e-3
_SQUARINGS = 24
_GRID_STEPS = (2, 16, 100)
_SURVEY_OFFSET = 5e6


def _eigenvectors(symmetric: Tensor) -> Tensor:
    """By repeated squaring, since ONNX has no eigensolver. The largest eigenvalue comes first."""
    left = torch.eye(symmetric.shape[-1], dtype=symmetric.dtype)[None]  # projects onto what is not yet found
    shifted = symmetric + (1e-3 * symmetric.abs().amax((1, 2), keepdim=True) + 1e-30) * left
    vectors = []
    for _ in range(symmetric.shape[-1]):
        power = left @ shifted @ left
        for _ in range(_SQUARINGS):
            power = power / power.abs().amax((1, 2), keepdim=True)
            power = power @ power
        longest = power.square().sum(1, keepdim=True).argmax(2, keepdim=True)
        vector = power.gather(2, longest.expand(-1, power.shape[1], -1))  # take_along_dim would fix the batch size
        vectors.append(vector / vector.square().sum(1, keepdim=True).sqrt())
        left = left - vectors[-1] @ vectors[-1].mT
    return torch.cat(vectors, 2)


class RawEncoder(nn.Module):
    """ONNX cannot choose points in a seeded order. A model that does gets as many others."""

    def __init__(self, model: TrainedModel) -> None:
        super().__init__()
        self.encoder = model.network.encoder
        preprocessing = dataclasses.replace(model.preprocessing, seeded_order=False)
        self.dim = preprocessing.dim
        self.has_features = model.columns > preprocessing.dim
        self.transforms = preprocessing.in_use(preprocessing.up_axis)
        for transform in self.transforms:
            if isinstance(transform, Normalise):
                transform.eigenvectors = _eigenvectors

    def forward(self, clouds: Tensor) -> Tensor:
        batch = CloudBatch(clouds[..., : self.dim], features=clouds[..., self.dim :] if self.has_features else None)
        for transform in self.transforms:
            batch = transform(batch, None)
        return self.encoder(input_of(batch))


def _install_hint() -> str:
    """The packages alone: installing the project's extra would replace an editable install."""
    return f"{shlex.quote(sys.executable)} -m pip install onnx 'onnxscript>=0.6' onnxruntime"


def _trial_clouds(count: int, points: int, columns: int) -> np.ndarray:
    """With no symmetry, so that each has clear principal axes."""
    return np.random.default_rng(points).exponential(1 / np.arange(1, columns + 1), (count, points, columns)) + 1


def _clear_notes(message: Any) -> None:
    """The exporter notes each node's line of source, with its absolute path."""
    for name in ("metadata_props", "doc_string"):
        if name in message.DESCRIPTOR.fields_by_name:
            message.ClearField(name)
    for descriptor, value in message.ListFields():
        if descriptor.message_type is not None:
            for part in [value] if hasattr(value, "DESCRIPTOR") else value:
                _clear_notes(part)


def _traced(encoder: RawEncoder, sample: np.ndarray) -> bytes:
    from onnxscript import optimizer

    free = ({0: torch.export.Dim("batch"), 1: torch.export.Dim("points")},)
    logging.disable(logging.ERROR)
    try:
        with without_warnings(), contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            keywords: dict[str, Any] = {"input_names": ["clouds"], "output_names": ["codes"]}
            keywords["optimize"] = False  # its rewrites would take `x + 1e-10` for x, and then divide by zero
            program = torch.onnx.export(
                encoder, (torch.from_numpy(sample),), dynamic_shapes=free, dynamo=True, **keywords
            )
    finally:
        logging.disable(logging.NOTSET)
    assert program is not None
    optimizer.fold_constants(program.model)
    optimizer.remove_unused_nodes(program.model)
    proto = program.model_proto
    _clear_notes(proto)
    return proto.SerializeToString()


def _largest_error(model: TrainedModel, encoder: RawEncoder, session: Any) -> float:
    """Among clouds at the model's size, denser, sparser, on grids, where distances tie, and in survey coordinates."""
    size = max(model.preprocessing.input_points, 2)
    counts = (5, size), (3, 3 * size + 1), (4, max(size // 2, 1))
    plain = [_trial_clouds(count, points, model.columns) for count, points in counts]
    trials = [*plain, *(np.round(clouds * steps) / steps for clouds in plain for steps in _GRID_STEPS)]
    if model.preprocessing.normalise:
        trials.append(plain[0] + _SURVEY_OFFSET * (np.arange(model.columns) < model.preprocessing.dim))
    errors = []
    for clouds in trials:
        is_repeatable = not model.preprocessing.seeded_order or clouds.shape[1] == size
        right = model.encode(clouds) if is_repeatable else encoder(torch.from_numpy(clouds)).numpy()
        gaps = np.abs(session.run(None, {"clouds": clouds})[0] - right)
        errors.append(gaps.max(1) / np.abs(right).max(1).clip(1e-30))
    return float(np.concatenate(errors).max())


@torch.no_grad()
def export_encoder(model: TrainedModel, path: Path) -> float:
    """Write the file only if onnxruntime then gives the model's codes. Returns the largest relative difference."""
    try:
        import onnxruntime
        import onnxscript  # noqa: F401
    except ImportError as error:
        raise BoswError(f"the export needs {error.name}. Install it: {_install_hint()}") from None

    encoder = RawEncoder(model).eval()
    try:
        log.info("Tracing the encoder, which can take a minute.")
        data = _traced(encoder, _trial_clouds(2, model.preprocessing.input_points + 7, model.columns))
        log.info("Checking the file's codes in onnxruntime.")
        largest = _largest_error(model, encoder, onnxruntime.InferenceSession(data, providers=["CPUExecutionProvider"]))
    except Exception as error:
        raise BoswError(
            f"the encoder cannot be exported ({first_line(error.__cause__ or error)}). "
            "Make it one that torch.export can trace, at any batch size."
        ) from error
    if not largest <= _TOLERANCE:
        raise BoswError(
            f"onnxruntime's codes differ from the model's by {largest:.2g}, so nothing was written. Use load_model."
        )
    with atomic(path) as partial:
        partial.write_bytes(data)
    return largest
