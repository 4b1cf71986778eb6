"""This package reads Delta and Iceberg tables.

Their own packages list a snapshot's files, and tasks read those as Parquet. Read `snapshot.py` first.
"""
