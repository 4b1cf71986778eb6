"""This package converts the values of a column to the numbers, texts and keys that a run works with.

Read `schemas.py`, `casts.py` and `blocks.py` first. Every source converts through them, by way of `arrow.py`, so all
sources read a value in the same way.
"""
