"""The encoder as an ONNX file, with the preprocessing inside."""

import contextlib
import dataclasses
import io
import logging
import shlex
import sys
import warnings
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from bosw_lightning.core.errors import BoswError, first_line, log
from bosw_lightning.core.storage import atomic
from bosw_lightning.datamodules.batch import CloudBatch, input_of
from bosw_lightning.datamodules.options import RULES
from bosw_lightning.datamodules.transforms import Normalise

from .model import TrainedModel

_TOLERANCE = 1e-3
_SQUARINGS = 24


def _eigenvectors(symmetric: Tensor) -> Tensor:
    """By repeated squaring, since ONNX has no eigensolver. The largest eigenvalue comes first."""
    left = torch.eye(symmetric.shape[-1], dtype=symmetric.dtype)[None]  # projects onto what is not yet found
    shifted, found = symmetric + (1e-3 * symmetric.abs().amax((1, 2), keepdim=True) + 1e-30) * left, []
    for _ in range(symmetric.shape[-1]):
        power = left @ shifted @ left
        for _ in range(_SQUARINGS):
            power = power / power.abs().amax((1, 2), keepdim=True)
            power = power @ power
        longest = power.square().sum(1, keepdim=True).argmax(2, keepdim=True)
        vector = power.gather(2, longest.expand(-1, power.shape[1], -1))  # take_along_dim would fix the batch size
        found.append(vector / vector.square().sum(1, keepdim=True).sqrt())
        left = left - found[-1] @ found[-1].mT
    return torch.cat(found, 2)


class RawEncoder(nn.Module):
    """A run of the first rules chose its points in a seeded order, which ONNX cannot repeat. It gets as many others."""

    def __init__(self, model: TrainedModel) -> None:
        super().__init__()
        self.encoder, preprocessing = model.network.encoder, dataclasses.replace(model.preprocessing, rules=RULES)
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


@torch.no_grad()
def export_encoder(model: TrainedModel, path: Path) -> float:
    """Write the file only if onnxruntime then gives the model's codes. Returns the largest relative difference."""
    try:
        import onnxruntime
        import onnxscript  # noqa: F401
    except ImportError as error:
        raise BoswError(f"the export needs {error.name}. Install it: {_install_hint()}") from None
    size, rng = max(model.preprocessing.input_points, 2), np.random.default_rng(0)
    clouds, dense = (
        (rng.exponential(1 / np.arange(1, model.columns + 1), (count, points, model.columns)) + 1).astype(np.float32)
        for count, points in ((5, size), (1, 3 * size + 1))
    )
    sample, encoder = torch.from_numpy(clouds[:2]), RawEncoder(model).eval()
    log.info("Tracing the encoder, which can take a minute.")
    free = ({0: torch.export.Dim("batch"), 1: torch.export.Dim("points")},)
    try:
        logging.disable(logging.ERROR)
        with (
            warnings.catch_warnings(action="ignore"),
            contextlib.redirect_stdout(io.StringIO()),
            contextlib.redirect_stderr(io.StringIO()),
        ):
            program = torch.onnx.export(
                encoder,
                (torch.cat([sample, sample[:, :7]], 1),),
                input_names=["clouds"],
                output_names=["codes"],
                dynamic_shapes=free,
                dynamo=True,
            )
        logging.disable(logging.NOTSET)
        assert program is not None
        data = program.model_proto.SerializeToString()
        log.info("Checking the file's codes in onnxruntime.")
        session = onnxruntime.InferenceSession(data, providers=["CPUExecutionProvider"])
        errors = []
        for given in (clouds, dense, clouds[:1, : size // 2]):
            is_repeatable = model.preprocessing.rules > 1 or given is clouds
            right = model.encode(given) if is_repeatable else encoder(torch.from_numpy(given)).numpy()
            errors.append(np.abs(session.run(None, {"clouds": given})[0] - right).max() / np.abs(right).max())
    except Exception as error:
        raise BoswError(
            f"the encoder cannot be exported ({first_line(error.__cause__ or error)}). "
            "Make it one that torch.export can trace, at any batch size."
        ) from error
    finally:
        logging.disable(logging.NOTSET)
    if not np.max(errors) <= _TOLERANCE:
        raise BoswError(
            f"onnxruntime's codes differ from the model's by {np.max(errors):.2g}, so nothing was written. "
            "Use load_model instead."
        )
    with atomic(path) as partial:
        partial.write_bytes(data)
    return float(np.max(errors))
