"""The encoder as an ONNX file, with the preprocessing inside."""

import contextlib
import io
import logging
import warnings
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from .._support.errors import BoswError, first_line
from .._support.storage import atomic
from ..models.patches import PatchEncoder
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
    """With ``keeps_all`` every point is used.

    Otherwise the cloud is resampled, at even strides, to the trained size.
    """

    def __init__(self, model: TrainedModel, keeps_all: bool) -> None:
        super().__init__()
        self.encoder, self.how, self.keeps_all = model.network.encoder, model.preprocessing, keeps_all

    def forward(self, clouds: Tensor) -> Tensor:
        how = self.how
        normalised = how.frames(clouds.double(), how.up_axis, None, _eigenvectors).normalise(clouds)
        if not self.keeps_all:
            normalised = normalised[:, torch.arange(how.input_points) * clouds.shape[1] // how.input_points]
        return self.encoder(normalised)


def _ignores_repeats(encoder: nn.Module, cloud: Tensor) -> bool:
    """Whether repeating some points leaves the code as it is, as under a max over the points."""
    with contextlib.suppress(Exception):
        uneven = torch.cat([cloud, cloud[:, :1].expand_as(cloud)], 1)
        return not isinstance(encoder, PatchEncoder) and torch.allclose(
            encoder(cloud), encoder(uneven), rtol=1e-5, atol=1e-7
        )
    return False


@torch.no_grad()
def export_encoder(model: TrainedModel, path: Path) -> float:
    """Write the file only if onnxruntime then gives the model's codes. Returns the largest relative difference."""
    try:
        import onnxruntime
        import onnxscript  # noqa: F401
    except ImportError as error:
        raise BoswError(f"the export needs {error.name}. Install the extra: pip install '.[onnx]'.") from None
    how, rng = model.preprocessing, np.random.default_rng(0)
    clouds = (rng.exponential(1 / np.arange(1, how.dim + 1), (5, max(how.input_points, 2), how.dim)) + 1).astype(
        np.float32
    )
    sample = torch.from_numpy(clouds[:2])
    encoder = RawEncoder(model, _ignores_repeats(model.network.encoder, sample)).eval()
    free = ({0: torch.export.Dim("batch"), 1: torch.export.Dim("points")},)
    logging.disable(logging.ERROR)
    try:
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
        assert program is not None
        data = program.model_proto.SerializeToString()
        session = onnxruntime.InferenceSession(data, providers=["CPUExecutionProvider"])
        other = clouds[:1, : max(1, clouds.shape[1] // 2)]
        checks = [(clouds, model.encode(clouds)), (other, encoder(torch.from_numpy(other)).numpy())]
        errors = [
            np.abs(session.run(None, {"clouds": given})[0] - right).max() / np.abs(right).max()
            for given, right in checks
        ]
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
