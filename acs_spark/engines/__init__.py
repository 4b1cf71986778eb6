"""This package runs functions on Spark or on threads, and merges their results. It knows no sources or statistics.

Read `base.py` first: a `Job` is some tasks and a way to merge their results. `local.py` and `spark.py` each run one.
"""
