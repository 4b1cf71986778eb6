"""CSV, TSV and libsvm. Every engine parses text with this code, so all give the same numbers.

Read `delimited.py` first. On the driver, `dialect.py` works out how each file is written from a `sample.py` of it.
In tasks, `lines.py` cuts the bytes into whole records and `parser.py` converts them.
"""
