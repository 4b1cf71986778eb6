"""From a block of features and a label to scores and p-values. Nothing here knows Spark.

Read `scoring.py` first. `segments.py` cuts a block into `tiles/`, each measure turns a tile into a mergeable
`state.py`, and `inference/` turns the merged state into p-values. `contrasts/` adds linear tests to those, for
weak effects, groups and missing values. `conditional/` adjusts for given columns.
"""
