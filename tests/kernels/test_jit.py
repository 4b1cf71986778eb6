"""The cache of compiled kernels."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from tables import run

PROGRAM = """
import shutil, sys
import numpy as np
from acs_spark.kernels import jit
from acs_spark.kernels import shuffling
if sys.argv[1] == "unwritable":
    shutil.rmtree(jit._cached_sources() / "__pycache__")
    (jit._cached_sources() / "__pycache__").touch()  # even root cannot write into a file
out = np.empty((1, 2))
shuffling.random_keys(np.arange(2), np.arange(1), out)
print(out, len(shuffling.random_keys.stats.cache_hits))
"""


@pytest.mark.slow
def test_a_damaged_or_unwritable_cache_means_compiling_again(tmp_path):
    def random_keys(mode=""):
        environment = {**os.environ, "XDG_CACHE_HOME": str(tmp_path), "NUMBA_CACHE_DIR": ""}
        return run(sys.executable, "-c", PROGRAM, mode, env=environment).stdout.rsplit(maxsplit=1)

    expected = random_keys()[0]
    for pattern in ("*.nbi", "*.nbc"):
        (file,) = tmp_path.rglob(pattern)
        file.write_bytes(file.read_bytes()[:40])
        assert random_keys() == [expected, "0"]
    assert random_keys() == [expected, "1"]
    assert random_keys("unwritable") == [expected, "0"]


AT_ONCE = """
import pathlib, sys, time
import numpy as np
from numba.core.caching import IndexDataCacheFile
from acs_spark.kernels import gathering
folder, save_index = pathlib.Path(sys.argv[1]), IndexDataCacheFile._save_index

def in_the_worst_order(self, overloads):
    # Both read the index before either writes it. The one that writes it last writes its code first.
    if overloads:
        (folder / sys.argv[2]).touch()
        while len(list(folder.glob("float*"))) < 2:
            time.sleep(0.01)
        time.sleep(0.3 * (sys.argv[2] == "float64"))
    save_index(self, overloads)
    time.sleep(0.6 * (sys.argv[2] == "float32" and bool(overloads)))

IndexDataCacheFile._save_index = in_the_worst_order
out = np.empty(3)
gathering.running_totals(np.array([1, 2, 3], sys.argv[2]), np.array([0, 3]), out)
print(out, len(gathering.running_totals.stats.cache_hits))
"""


@pytest.mark.slow
def test_first_runs_at_once_leave_a_sound_cache(tmp_path):
    def totals(dtype):
        environment = {**os.environ, "XDG_CACHE_HOME": str(tmp_path), "NUMBA_CACHE_DIR": ""}
        return run(sys.executable, "-c", AT_ONCE, tmp_path, dtype, env=environment).stdout

    for hits in (0, 1):
        with ThreadPoolExecutor(2) as pool:
            assert list(pool.map(totals, ["float32", "float64"])) == [f"[0. 1. 3.] {hits}\n"] * 2
