import os
import sys

from support import process


def test_the_network_sorts_without_avx512():
    """The other tests compile for the processor at hand, and this one for the plainest of its family."""
    plainest = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    assert process(sys.executable, "-m", "sorting_network", env=os.environ | plainest)[0] == "sorted\n"
