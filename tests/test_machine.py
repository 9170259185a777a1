import platform
import sys

import pytest
from support import process

STEPS = """
import resource
import numpy as np
from bosw_lightning.core.machine import keep_freed_memory

def new_pages():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    tensors = [np.ones(1 << 18) for _ in range(30)]
    del tensors
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

usual = [new_pages() for _ in range(3)][-1]
keep_freed_memory()
print(usual, [new_pages() for _ in range(3)][-1])
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc has the setting")
def test_a_step_uses_the_memory_of_the_one_before():
    usual, kept = map(int, process(sys.executable, "-c", STEPS).out.split())
    assert kept < usual / 10
