"""Decide which features to keep. Read `rules.py` first; `joint.py` is the search behind --joint."""
