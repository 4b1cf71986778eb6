"""This package reads CSV, TSV and libsvm files. Every engine parses text with this code, so all give the same numbers.

Read `delimited.py` first. On the driver, `detection/` works out from a sample how each file is written.
In tasks, `lines.py` cuts the bytes into whole records, and `parser.py` converts those to columns.
"""
