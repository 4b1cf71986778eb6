"""This package opens paths, through the file systems of pyarrow or of Hadoop. Read `locations.py` first."""
