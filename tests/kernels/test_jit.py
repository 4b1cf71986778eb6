"""The cache of compiled kernels."""

import os
import sys

from tables import run

PROGRAM = """
import shutil, sys
import numpy as np
from acs_spark.kernels import jit, shuffling
if sys.argv[1] == "unwritable":
    shutil.rmtree(jit._cached_sources() / "__pycache__")
    (jit._cached_sources() / "__pycache__").touch()  # even root cannot write into a file
out = np.empty((1, 2))
shuffling.lots(np.arange(2), np.arange(1), out)
print(out, len(shuffling.lots.stats.cache_hits))
"""


def test_a_damaged_or_unwritable_cache_means_compiling_again(tmp_path):
    def lots(mode=""):
        environment = {**os.environ, "XDG_CACHE_HOME": str(tmp_path), "NUMBA_CACHE_DIR": ""}
        return run(sys.executable, "-c", PROGRAM, mode, env=environment).stdout.rsplit(maxsplit=1)

    expected = lots()[0]
    for pattern in ("*.nbi", "*.nbc"):
        (file,) = tmp_path.rglob(pattern)
        file.write_bytes(file.read_bytes()[:40])
        assert lots() == [expected, "0"]
    assert lots() == [expected, "1"]
    assert lots("unwritable") == [expected, "0"]
