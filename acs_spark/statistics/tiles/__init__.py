"""How values are laid out for scoring.

A block (`blocks.py`) holds some features as a source gave them. A tile holds a few of those features on a few whole
segments, and fits the processor's cache. A cell is one feature in one segment. Read `tile.py` first.
"""
