"""Parquet files, read by pyarrow inside the tasks.

Read `source.py` first. `reader.py` reads one file, `column_scans.py` some columns of many, and the others handle
schemas and footers.
"""
