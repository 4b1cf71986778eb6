"""Parquet files, read by pyarrow inside the tasks.

Read `source.py` first. `column_scans.py` reads some columns of many row groups, and the others handle footers.
"""
