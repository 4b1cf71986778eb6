"""This package finds the files behind a path, their format and their partition columns. Read `listing.py` first."""
