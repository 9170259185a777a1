"""Notices a user's module that is rebuilt as another network, as when a constructor's argument was not recorded.

A checkpoint holds what each such part makes of one fixed input, and the loaded part must make the same of it.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from bosw_lightning.core.errors import BoswError

_TOLERANCE = 2e-3  # of the output's length; both trials run on the CPU in float32
_MOST_POINTS = 4096


def _output(part: nn.Module, shape: Sequence[int]) -> Tensor | None:
    """None for a part that cannot be copied, or cannot run on the CPU."""
    try:
        with torch.no_grad(), torch.random.fork_rng(devices=[]), torch.autocast("cpu", enabled=False):
            torch.default_generator.manual_seed(0)
            inputs = torch.from_numpy(np.sin(np.arange(math.prod(shape)) ** 2.0) / 2).float().view(*shape)
            return copy.deepcopy(part).to("cpu", torch.float32).eval()(inputs).flatten()[:_MOST_POINTS].clone()
    except Exception:
        return None


def trials_of(network: nn.Module, arguments: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """For the parts that are named by an import path. A part whose output is random even so has none."""
    shapes = {
        "encoder": [2, arguments["n_points"], arguments["dim"] + arguments["n_features"]],
        "decoder": [2, arguments["latent_dim"]],
    }
    trials = {}
    for what, shape in shapes.items():
        if "." in arguments.get(what, ""):
            first, second = (_output(network.get_submodule(what), shape) for _ in range(2))
            if first is not None and second is not None and torch.equal(first, second):
                trials[what] = {"shape": shape, "output": first}
    return trials


def require_as_trained(network: nn.Module, trials: Mapping[str, dict[str, Any]], fix: str) -> None:
    """``fix`` may hold ``{what}``, for the part's name."""
    for what, trial in trials.items():
        part = network.get_submodule(what)
        output = _output(part, trial["shape"])
        stored = trial["output"].cpu()
        if output is not None and (
            output.shape != stored.shape or (output - stored).norm() > _TOLERANCE * stored.norm()
        ):
            raise BoswError(
                f"its {what}, a {type(part).__name__}, gives other outputs than the one that was trained, so it was "
                f"built with other arguments or its code has changed. {fix.format(what=what)}"
            )
