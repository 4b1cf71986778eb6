"""Run functions on Spark or on threads, and merge their results. Nothing here knows sources or statistics.

Read `base.py` first: a `Job` is tasks and a way to merge. `local.py` and `spark.py` each run one.
"""
