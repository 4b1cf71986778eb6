"""This package applies --where, and keeps the rows that Spark would. No text of a condition is ever run as code.

Read `condition.py` first. `parsing.py` turns SQL into the operations of `expressions.py`, which Arrow computes.
`agreement.py` tells when only Spark can apply a condition, and `skipping.py` which files need not be opened.
"""
