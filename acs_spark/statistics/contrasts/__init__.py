"""Linear tests between scores of a feature and scores of the label. They change p-values, and never a measure's score.

They find weak effects across segments and in rare classes (`pooled.py`), allow for groups of rows (`grouped.py`), and
test whether being missing predicts the label. Read `contrast_tests.py` first.
"""
