"""Data in the caller's memory: NumPy, SciPy, pandas, Polars, Arrow and AnnData. Read `tables.py` first."""
