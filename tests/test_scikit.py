"""scikit-learn's selectors."""

import functools

import numpy as np
from sklearn.datasets import load_wine
from sklearn.feature_selection import SelectFdr, SelectKBest
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks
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


@parametrize_with_checks([acs_spark.ACSSelect(), acs_spark.ACSSelect(joint=True, top_k=2)])
def test_the_selector_passes_scikit_learns_checks(estimator, check):
    check(estimator)


def test_the_selector_in_a_pipeline():
    x = TABLE.drop(columns="y").assign(copy=TABLE["x0"] + TABLE["x9"], kind=["a", "b"] * 200)
    selector = acs_spark.ACSSelect(joint=True, categorical="auto").set_output(transform="pandas")
    assert list(make_pipeline(selector).fit_transform(x, TABLE["y"])) == ["x0", "x1"]
    assert selector.get_support(indices=True).tolist() == [0, 1]
    given = acs_spark.ACSSelect(given=[0], fdr=0.001).fit(x.iloc[:, :-1].to_numpy(), TABLE["y"])
    assert (given.get_feature_names_out().tolist(), np.isnan(given.scores_[0])) == (["x1"], True)
