"""This module is the process from which a local Spark forks its Python workers.

The workers then start with this package and its libraries already loaded.
"""

import gc
import os

import numpy as np

from acs_spark.engines.session import prefer_unzipped_pyspark

if __name__ == "__main__":
    prefer_unzipped_pyspark()
    from pyspark import daemon

    # Each worker would inherit NumPy's seed, and the user's own tasks would all draw the same numbers.
    os.register_at_fork(after_in_child=np.random.seed)
    gc.freeze()  # A worker collects garbage after each task, and need not look through the libraries.
    daemon.manager()
