from pathlib import Path

import numpy as np
import pytest

from bosw_lightning.core.sphere import energy


@pytest.fixture(autouse=True)
def _design_of_the_stored_flow(monkeypatch):
    """An optimised design depends on how the processor's BLAS rounds, and a flow amplifies the difference.

    This is the one from which version 1's expected points follow, as OpenBLAS's AVX2 kernels find it.
    """
    path = Path(__file__).with_name("axial-100x3-v1.npy")
    monkeypatch.setitem(energy._known, path.stem, np.load(path))
