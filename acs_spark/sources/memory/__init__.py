"""This package reads data in the caller's memory: NumPy, SciPy, pandas, Polars, Arrow and AnnData.

Read `base.py` first, which has what all such tables share, and then `tables.py`, which has a class for each container.
"""
