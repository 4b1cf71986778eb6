"""scikit-learn's selectors."""

import functools

import numpy as np
from sklearn.datasets import load_wine
from sklearn.feature_selection import SelectFdr, SelectKBest
from tables import signal_table

import acs_spark

TABLE = signal_table()


def test_scikit_learn_selectors():
    x = TABLE.drop(columns="y").assign(flat=1.0)
    assert SelectKBest(acs_spark.score_func, k=2).fit(x, TABLE["y"]).get_feature_names_out().tolist() == ["x0", "x1"]
    selector = SelectFdr(functools.partial(acs_spark.score_func, measure="kendall"), alpha=0.001).fit(x, TABLE["y"])
    assert selector.get_feature_names_out().tolist() == ["x0"]
    wine, cultivar = load_wine(return_X_y=True)
    assert np.nanargmax(acs_spark.score_func(wine, cultivar, measure="mv")[0]) == 6  # flavanoids
