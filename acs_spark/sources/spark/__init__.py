"""Spark DataFrames.

Read `frame.py` first, which takes any frame's rows from the JVM. `plain_scan.py` is the shortcut for a frame that is
just Parquet files, and `lineage.py` tells from a frame's plan whether it can safely be read twice.
"""
