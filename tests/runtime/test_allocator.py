"""Memory is counted in page faults, in a new process, since glibc reads its settings at the start."""

import os
import platform
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other allocators are left alone")

PROGRAM = """
import resource
from knt_dask.runtime.allocator import reusing_memory

def reuses():
    bytearray(2**20)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(100):
        bytearray(2**20)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before < 2**20 // resource.getpagesize() * 10

with reusing_memory():
    with reusing_memory():
        pass
    during = reuses()
print(during, reuses())
"""


@pytest.mark.parametrize(
    ("threshold", "during_and_after"),
    [(None, "True True"), ("65536", "True False"), ("131072", "False False")],
    ids=["untuned", "as Dask starts its workers", "tuned by the user"],
)
def test_a_task_reuses_freed_memory_and_leaves_the_settings_of_others(threshold, during_and_after):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("MALLOC_", "GLIBC_"))}
    environment |= {"MALLOC_TRIM_THRESHOLD_": threshold} if threshold else {}
    done = subprocess.run([sys.executable, "-c", PROGRAM], env=environment, capture_output=True, text=True, check=True)
    assert done.stdout.strip() == during_and_after
