"""This module holds the sizes beyond which an input or an option is refused. docs/inputs.md lists the same limits.

A limit for which no reason is given is set by judgement.
"""

FEATURES = 10_000_000
"""An input may have at most this many columns."""
LINE_BYTES = 64 * 2**20
"""A line of a text file may have at most this many bytes."""
SEGMENTS = 1_000_000
"""The rows may be divided into at most this many segments."""
REPEATS = 1_000
"""--repeats may ask for at most this many partitions of the rows."""
SEGMENT_ROWS = 20_000_000
"""One segment may have at most this many rows."""
CLASSES = 10_000
"""A label may have at most this many classes."""
COVARIATES = 500
"""Least squares takes at most this many covariates, counting one for each level of a category.

The size of a feature's state grows with the square of their number.
"""
DECOYS = 1_000_000
"""--auxiliary may ask for at most this many decoys."""
ENUMERATED_SUBSETS = 5_000_000
"""The kernel of a custom measure is evaluated on at most this many subsets of a segment's rows."""
CONTRASTED_CLASSES = 256
"""A label with more classes than this gets no test for each class, and is refused with --groups."""
MAP_KEYS = 10_000
"""--expand opens a map with at most this many distinct keys. Past that, they are identifiers rather than features."""
EXPANDED_COLUMNS = 100_000
"""--expand may make at most this many columns in all."""
CONDITION_LENGTH = 5_000_000
"""--where may have at most this many characters. That is room for an IN list of 100,000 UUIDs."""
CONDITION_DEPTH = 100
"""--where may have at most this many levels of brackets or of chained comparisons.

A chain of AND or of OR counts as one level.
"""
NESTING = 100
"""One column may have at most this many levels of structs, maps and arrays.

A deeper column is skipped, and cannot be opened.
"""
