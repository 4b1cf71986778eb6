"""This package holds what a task does once a route has brought it rows.

`rows.py` gives each row its position and its coded label, and `scorer.py` hands blocks of features to the analysis.
`diagnostics.py` gathers the signs that a feature is not what it seems.
"""
