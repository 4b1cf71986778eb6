"""This package keeps the retained features of a table, for `transform`.

Read `projection.py` first. `rereading.py` opens a table as the run did, and `vectors.py` slices Spark's array columns.
"""
