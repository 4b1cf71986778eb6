"""What the product refuses. docs/inputs.md lists the same limits."""

FEATURES = 10_000_000
LINE_BYTES = 64 * 2**20
SEGMENTS = 1_000_000
REPEATS = 1_000
SEGMENT_ROWS = 20_000_000
CLASSES = 10_000
COVARIATES = 500
"""Of least squares, with one for each level of a category. A feature's state has their square."""
DECOYS = 1_000_000
ENUMERATED_SUBSETS = 5_000_000
CONTRASTED_CLASSES = 256
"""With more classes, none has a test of its own, and --groups is refused."""
MAP_KEYS = 10_000
"""The distinct keys of a map that --expand opens. Past that, they are identifiers rather than features."""
EXPANDED_COLUMNS = 100_000
CONDITION_LENGTH = 5_000_000
"""The characters of --where. That is room for an IN list of 100,000 UUIDs."""
CONDITION_DEPTH = 100
"""The levels of brackets or of chained comparisons in --where. A chain of AND or of OR is one level."""
NESTING = 100
"""The levels of structs, maps and arrays in one column. A deeper column is skipped, and cannot be opened."""
