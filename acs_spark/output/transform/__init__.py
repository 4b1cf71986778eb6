"""This package keeps the retained features of a table, for `transform`. Read `projection.py` first."""
