"""This package has the contrasts, which are linear tests of a feature's rank scores against columns of the label.

Contrasts change p-values, and never a measure's score. They find weak effects across segments and in rare classes,
allow for --groups, and test whether being missing predicts the label.

Read `contrast_tests.py` first: it decides which contrasts a run needs. `rank_scores.py` makes the feature's side of a
contrast, and `contrast_columns.py` makes the label's side. `pooled.py` has the test for independent rows. `grouped.py`
has the tests for rows in groups, which start from the sums in `group_sums.py`.
"""
