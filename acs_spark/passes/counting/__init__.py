"""This package holds the label pass, which counts the rows, the classes, the sites and the groups.

Read `label_pass.py` first. `row_counts.py` holds what that pass finds.
"""
