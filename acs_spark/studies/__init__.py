"""This package holds the paper's experiments, and simulation studies that check the statistics.

`jobs/reproduce.py` runs them. Read `base.py` first. `reproduce.py` lists the studies. The published figures depend on
the order in which each study draws its random numbers, so that order must not change.
"""
