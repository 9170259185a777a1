"""Notices two sets that are plainly in different frames, whose scores would say nothing about their shapes."""

import itertools

import numpy as np

from bosw_lightning.core.errors import option

_BULK = [0.02, 0.98]  # the quantiles between which a cloud is measured
_PAIRED_SIZES = 1.5  # an output may be a part of its target, so pairs may differ more than sets
_UNPAIRED_SIZES = 1.3
_FAR = 0.5  # of the shapes' size
_OTHER_SHAPE = 0.06  # likewise
_PAIRS_FOR_AXES = 4
_CLOUDS_FOR_AXES = 16


def _centres(clouds: list[np.ndarray]) -> np.ndarray:
    return np.array([np.median(cloud, axis=0) for cloud in clouds])


def _spreads(clouds: list[np.ndarray]) -> np.ndarray:
    return np.array([np.ptp(np.quantile(cloud, _BULK, axis=0), axis=0) for cloud in clouds])


def _are_axes_swapped(first: np.ndarray, second: np.ndarray, size: float) -> bool:
    """Whether the spreads along the axes fit far better in another order."""
    misfits = [np.abs(first[..., list(order)] - second).mean() for order in itertools.permutations(range(3))]
    return misfits[0] > _OTHER_SHAPE * size and min(misfits) < misfits[0] / 4


def frame_mismatch(outputs: list[np.ndarray], targets: list[np.ndarray], is_paired: bool) -> str:
    """What differs, and the fix; or nothing."""
    fix = f"Bring both into one frame, or add {option('normalise')}" + f" or {option('align')}" * is_paired
    output_spreads = _spreads(outputs)
    target_spreads = _spreads(targets)
    sizes = [float(np.median(np.linalg.norm(spreads, axis=1))) for spreads in (output_spreads, target_spreads)]
    if min(sizes) > 0 and max(sizes) > (_PAIRED_SIZES if is_paired else _UNPAIRED_SIZES) * min(sizes):
        return f"the first are {sizes[0] / sizes[1]:.3g} times the size of the second. {fix}."

    if is_paired:
        offset = np.median(np.linalg.norm(_centres(outputs) - _centres(targets), axis=1))
        scatter = 0.0
    else:
        offset = np.linalg.norm(np.median(_centres(outputs), 0) - np.median(_centres(targets), 0))
        scatter = float(np.linalg.norm(_centres(targets).std(0)))
        output_spreads = output_spreads.mean(0)
        target_spreads = target_spreads.mean(0)
    if offset > _FAR * max(sizes) + scatter:
        return f"their centres lie {offset:.3g} apart, and they measure {max(sizes):.3g}. {fix}."

    are_enough = min(len(outputs), len(targets)) >= (_PAIRS_FOR_AXES if is_paired else _CLOUDS_FOR_AXES)
    if are_enough and outputs[0].shape[1] == 3 and _are_axes_swapped(output_spreads, target_spreads, max(sizes)):
        return "their axes seem to be swapped, as when one has Y up and the other Z. Bring both into one frame."
    return ""
