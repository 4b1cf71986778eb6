"""This package reads Spark DataFrames.

Read `frame.py` first, which takes any frame's rows from the JVM, packed as `packing.py` describes. `lineage.py` tells
from a frame's plan whether it can safely be read twice. `plain_scan.py` is the shortcut for a frame that is just
Parquet files, and `plain_files.py` finds those files. `reading.py` has Spark open a path or a catalog's table.
"""
