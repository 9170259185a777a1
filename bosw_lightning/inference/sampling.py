"""New shapes from a trained autoencoder: a Gaussian mixture on its codes, as in Achlioptas et al. (2018)."""

import warnings

import numpy as np

_AXES = 64
_CODES_PER_COMPONENT = 10


def like_codes(found: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Of unit length if all of ``codes`` are, since the decoder then knows no others."""
    is_unit = np.allclose(np.linalg.norm(codes, axis=1), 1, atol=1e-4)
    return found / np.linalg.norm(found, axis=1, keepdims=True).clip(1e-12) if is_unit else found


def sample_codes(codes: np.ndarray, count: int, components: int, seed: int) -> np.ndarray:
    """The mixture is fitted along the codes' principal axes. Few codes get fewer components."""
    from sklearn.decomposition import PCA
    from sklearn.mixture import GaussianMixture

    with warnings.catch_warnings(action="ignore"):  # it need not converge fully
        axes = PCA(min(_AXES, *codes.shape), random_state=seed)
        along = axes.fit_transform(codes.astype(np.float64))
        components = max(1, min(components, len(codes) // _CODES_PER_COMPONENT))
        mixture = GaussianMixture(components, reg_covar=1e-4 * along.var() + 1e-30, random_state=seed).fit(along)
        drawn = np.random.default_rng(seed).permutation(mixture.sample(count)[0])  # they come sorted by component
    return like_codes(axes.inverse_transform(drawn), codes)
