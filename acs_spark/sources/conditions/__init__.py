"""--where. `parsing.py` turns SQL into the steps of `expressions.py`, which Arrow computes. No text is run as code."""
