import os
import subprocess
import sys

PROGRAM = """
from concurrent.futures import ThreadPoolExecutor
import numpy, threadpoolctl
from dsketch.engine import blas

def threads():
    return max(lib["num_threads"] for lib in threadpoolctl.threadpool_info() if lib["user_api"] == "blas")

def inside(_):
    with blas.single_threaded():
        return threads()

before = threads()
with ThreadPoolExecutor(4) as pool:
    print(max(inside(0), *pool.map(inside, range(40)), inside(0)), threads() == before)
"""


def test_every_thread_gets_the_limit_and_the_last_lifts_it():
    settings = {**os.environ, "OPENBLAS_NUM_THREADS": "2", "OMP_NUM_THREADS": "2"}
    assert subprocess.check_output([sys.executable, "-c", PROGRAM], env=settings).split() == [b"1", b"True"]
