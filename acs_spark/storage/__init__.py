"""Paths, and the file systems of pyarrow and Hadoop."""
