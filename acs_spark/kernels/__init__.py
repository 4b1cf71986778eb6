"""This package holds the compiled loops, which know only NumPy. Read `measures/ranks.py` first: it has the simplest.

Most kernels take a tile, and share these parameters:

    values   (columns, rows)       A column is a feature, or the label.
    bounds   (segments + 1,)       It holds the first row of each segment, and then the number of rows.
    count    (columns, segments)   It holds the number of present values in each cell.

A cell is one column in one segment, and its `count` present values lie at its front. A place is a position inside a
cell. A sorted tile has two more arrays of the shape (columns, rows): `ascending` holds the values of each cell in
ascending order, and `order` holds the place that each of them came from.

An array of the label has the shape (1 or features, rows). All features share one column of it, unless features have
missing values: then each has its own. `min(feature, len(labels) - 1)` finds the right column in either case.

Kernels allocate nothing: the caller passes outputs and scratch space. An index is often cast to `np.uint64`, which
spares numba the check for a negative index.
"""
