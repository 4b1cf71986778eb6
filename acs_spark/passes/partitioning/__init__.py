"""This package decides which segment each row belongs to. Read `segments.py` first."""
