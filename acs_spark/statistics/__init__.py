"""This package turns a block of features and a label into scores and p-values. Nothing in it knows Spark.

Read `scoring.py` first. Features are then scored in these steps:

1. `segments.py` orders a task's rows, and cuts a block into `tiles/`, with the help of `feature_kinds.py`.
2. `scoring.py` asks each measure for its components in a tile. `measure.py` says what a measure must provide.
3. The components and the terms of the tests are the quantities of a state (`state.py`), which merges with the states
   of other rows as `layout.py` declares.
4. `inference/` turns the merged state into p-values. `contrasts/` adds linear tests to those, for weak effects, for
   groups and for gaps.

The other analyses replace some of those steps. `adjusted.py` scores what a feature adds to given columns, and builds
on `regression/` and `conditional/`. `linear/` computes `pearson` and least squares by one matrix product.
`class_sums.py` scores each class against the rest.

`label_kinds.py`, `randomness.py`, `scaling.py` and `lazy.py` are small modules that the others share.
"""
