"""This package detects how a text file is written, from a sample of its bytes. Read `dialect.py` first."""
