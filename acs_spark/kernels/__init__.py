"""Compiled loops. They know only NumPy. Read `ranks.py` first, which has the simplest.

Most kernels take a tile: `values` has one row for each column of the table, and `bounds` cuts every such
row into segments. One column in one segment is a *cell*, and its `count` present values lie at its front.
Arrays of the label have one row that all features share, or one for each feature when features have missing values.

Kernels allocate nothing: the caller passes outputs and scratch space.
"""
