"""Paths, and the file systems of pyarrow and Hadoop. Read `locations.py` first."""
