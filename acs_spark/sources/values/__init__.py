"""This package converts the values of a column to the numbers, texts and keys that a run works with.

Read `arrow/` first. Every source converts through it, so all sources read a value in the same way.
"""
