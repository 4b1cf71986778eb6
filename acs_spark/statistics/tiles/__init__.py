"""This package lays out the values of features for scoring.

A block holds some features as a source gave them. A tile holds a few of those features on a few whole segments, and
fits the processor's cache. A cell is one feature in one segment.

Read `tile.py` first. `sparse_tile.py`, `category_tile.py` and `summed_tile.py` have the other kinds of tile. A tile may
also carry the groups of its rows (`groups.py`), residuals in place of its label (`response.py`), or a sort that was
made for another label (`shared_sorts.py`). `blocks.py` has the kinds of block, and `missing_codes.py` replaces the
numbers of --null-values in them.
"""
