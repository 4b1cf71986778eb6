"""Simulation studies that check the statistics, and the paper's experiments. `jobs/reproduce.py` runs them.

Read `base.py` first. `reproduce.py` lists the studies.
"""
