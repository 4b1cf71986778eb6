"""Find the data files behind a path, their format and their partition values. Read `listing.py` first."""
