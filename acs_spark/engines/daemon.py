"""What a local Spark forks its Python workers from. They then start with this package and its libraries loaded."""

import gc

from acs_spark.engines.session import prefer_unzipped_pyspark

if __name__ == "__main__":
    prefer_unzipped_pyspark()
    from pyspark import daemon

    gc.freeze()  # a worker collects garbage after each task, and need not look through the libraries
    daemon.manager()
