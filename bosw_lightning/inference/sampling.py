"""New shapes from a trained autoencoder's codes: between two of them, or from a Gaussian mixture on many.

The mixture is as in Achlioptas et al. (2018).
"""

from collections.abc import Sequence

import numpy as np
import torch

from bosw_lightning.core.errors import BoswError, without_warnings

from .datasets import Source, open_input, open_one, sets_of, with_progress
from .model import TrainedModel

_AXES = 64
_CODES_PER_COMPONENT = 10


def like_codes(drawn: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Of unit length if all of ``codes`` are, since the decoder then knows no others."""
    is_unit = np.allclose(np.linalg.norm(codes, axis=1), 1, atol=1e-4)
    return drawn / np.linalg.norm(drawn, axis=1, keepdims=True).clip(1e-12) if is_unit else drawn


def sample_codes(codes: np.ndarray, count: int, components: int, seed: int) -> np.ndarray:
    """The mixture is fitted along the codes' principal axes. Few codes get fewer components."""
    from sklearn.decomposition import PCA
    from sklearn.mixture import GaussianMixture

    with without_warnings():  # it need not converge fully
        axes = PCA(min(_AXES, *codes.shape), random_state=seed)
        along = axes.fit_transform(codes.astype(np.float64))
        components = max(1, min(components, len(codes) // _CODES_PER_COMPONENT))
        mixture = GaussianMixture(components, reg_covar=1e-4 * along.var() + 1e-30, random_state=seed).fit(along)
        drawn = np.random.default_rng(seed).permutation(mixture.sample(count)[0])  # they come sorted by component
    return like_codes(axes.inverse_transform(drawn), codes)


def sample_shapes(model: TrainedModel, source: Source, count: int, components: int, seed: int) -> np.ndarray:
    """In the model's frame. By default they imitate the run's training set."""
    if model.preprocessing.completes:
        raise BoswError("this run learnt the codes of partial scans. Name one that was trained on whole shapes.")
    clouds, up_axis = open_input(model, source) if source.path else (sets_of(model).train, model.preprocessing.up_axis)
    clouds = clouds.chosen(source.split, source.categories, clouds.of_split("train"))
    if len(clouds) < 2:
        raise BoswError(f"{clouds.source} gives only one shape to imitate. Name a larger set.")
    codes = model.codes(with_progress(clouds, "Encoding"), up_axis)
    return model.decode(sample_codes(codes, count, components, seed))


def shapes_between(model: TrainedModel, ends: Sequence[Source], shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In the model's frame; and placed so that each end lies where its input does."""
    first, last = (next(model.batches(*open_one(model, end))) for end in ends)
    codes = np.concatenate([first.codes.numpy(), last.codes.numpy()])
    shapes = model.decode(like_codes(np.column_stack([1 - shares, shares]) @ codes, codes))
    at_first, at_last = (end.frames.restore(torch.from_numpy(shapes)).numpy() for end in (first, last))
    return shapes, at_first + shares[:, None, None] * (at_last - at_first)
