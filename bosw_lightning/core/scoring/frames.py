"""Notices two sets that are plainly in different frames, whose scores would say nothing about their shapes."""

import itertools

import numpy as np

_FIX = "Bring both into one frame"


def frame_mismatch(outputs: list[np.ndarray], targets: list[np.ndarray], is_paired: bool) -> str:
    """What differs, and the fix; or nothing. Pairs may differ more, since an output may be a part of its target."""
    centres = [np.array([np.median(cloud, axis=0) for cloud in side]) for side in (outputs, targets)]
    spreads = [
        np.array([np.ptp(np.quantile(own, [0.02, 0.98], axis=0), axis=0) for own in side])
        for side in (outputs, targets)
    ]
    sizes = [float(np.median(np.linalg.norm(own, axis=1))) for own in spreads]
    if min(sizes) > 0 and max(sizes) > (1.5 if is_paired else 1.3) * min(sizes):
        return f"the first are {sizes[0] / sizes[1]:.3g} times the size of the second. {_FIX}, or add --normalise."
    gaps = centres[0] - centres[1] if is_paired else np.median(centres[0], 0)[None] - np.median(centres[1], 0)
    scatter = 0.0 if is_paired else float(np.linalg.norm(centres[1].std(0)))
    if (offset := float(np.median(np.linalg.norm(gaps, axis=1)))) > 0.5 * max(sizes) + scatter:
        return f"their centres lie {offset:.3g} apart, and they measure {max(sizes):.3g}. {_FIX}, or add --normalise."
    if outputs[0].shape[1] == 3 and min(len(outputs), len(targets)) >= (4 if is_paired else 16):
        own, other = spreads if is_paired else (each.mean(0) for each in spreads)
        misfits = [
            float(np.abs(own[..., order] - other).mean()) for order in map(list, itertools.permutations(range(3)))
        ]
        if misfits[0] > 0.06 * max(sizes) and min(misfits) < misfits[0] / 4:
            return f"their axes seem to be swapped, as when one has Y up and the other Z. {_FIX}."
    return ""
