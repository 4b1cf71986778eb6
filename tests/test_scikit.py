"""scikit-learn's selectors."""

import functools

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_wine
from sklearn.feature_selection import SelectFdr, SelectKBest
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks
from tables import assert_same_scores, signal_table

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


X, Y = TABLE.drop(columns="y"), TABLE["y"]
GAPS = np.arange(X.size).reshape(X.shape) % 37 == 0
WITH_GAPS = X.mask(GAPS)
TABLES = {
    "Arrow": lambda: pa.table(WITH_GAPS),
    "Arrow stream": lambda: pa.table(WITH_GAPS).to_reader(),
    "Polars": lambda: pl.from_pandas(WITH_GAPS),
    "lazy Polars": lambda: pl.from_pandas(WITH_GAPS).lazy(),
    "AnnData": lambda: anndata.AnnData(WITH_GAPS.rename(str)),
    "masked": lambda: np.ma.masked_array(np.where(GAPS, 1e6, X), GAPS),
    "structured": lambda: WITH_GAPS.to_records(index=False),
    "objects": lambda: np.where(GAPS, None, X),
    "nullable": lambda: WITH_GAPS.astype("Float64"),
    "with dates and text": lambda: WITH_GAPS.assign(day=pd.Timestamp(0), note="a"),
    "mixed names": lambda: WITH_GAPS.rename(columns={"x5": 5}),
}


@pytest.mark.parametrize("kind", TABLES)
def test_the_selectors_take_every_table_that_screen_takes(kind):
    expected = acs_spark.screen(WITH_GAPS, Y).scores
    selector = acs_spark.ACSSelect(top_k=2).fit(TABLES[kind](), Y)
    for scores, p_values in ((selector.scores_, selector.pvalues_), acs_spark.score_func(TABLES[kind](), Y)):
        assert_allclose([scores[:12], p_values[:12]], expected[["score", "p_value"]].T, rtol=1e-9)
    assert selector.get_feature_names_out().tolist() == ["x0", "x1"]
    assert_array_equal(np.array(selector.transform(TABLES[kind]()), float), WITH_GAPS[["x0", "x1"]])


def test_the_selector_takes_a_spark_frame_a_path_and_an_array_column(spark, tmp_path):
    TABLE.to_parquet(path := tmp_path / "t.parquet")
    frame, arrays = spark.createDataFrame(TABLE), pd.DataFrame({"v": X.to_numpy().tolist()})
    assert acs_spark.ACSSelect(top_k=2).fit_transform(frame, "y").columns == ["x0", "x1"]
    for data, label in ((path, "y"), (arrays, Y)):
        assert_array_equal(acs_spark.ACSSelect(top_k=2).fit_transform(data, label), X[["x0", "x1"]])


def test_the_selector_takes_every_value_label_and_statistical_option():
    x, site = X.mask(GAPS, np.inf).assign(x2=X["x2"].mask(GAPS[:, 0], -999)).to_numpy(), np.arange(400) % 3
    survival = np.rec.fromarrays([site > 0, Y.abs()])
    for y, options in ((Y, {"null_values": -999, "segment_by": site}), (survival, {}), (Y.abs(), {"event": site > 0})):
        assert_same_scores(acs_spark.ACSSelect(**options).fit(x, y).result_, acs_spark.screen(x, y, **options))
    several = acs_spark.ACSSelect(top_k=1).fit(X, np.column_stack([X["x3"] ** 2, X["x7"] + 1]))
    assert several.get_support(indices=True).tolist() == sorted(np.argsort(-several.scores_)[:2]) == [3, 7]


@pytest.mark.parametrize("option", ["categorical", "given"])
def test_a_boolean_mask_is_a_mask(option):
    x = X.assign(x4=X["x4"].round(), x9=X["x9"].round())
    mask, expected = x.columns.isin(["x4", "x9"]), acs_spark.screen(x, Y, **{option: "x4,x9"})
    for own in (mask, mask.tolist(), pd.Series(mask, x.columns)[::-1], [4, -3]):
        assert_same_scores(acs_spark.ACSSelect(**{option: own}).fit(x, Y).result_, expected)
    for own, message in ((mask[:5], "for each of the 12 columns"), ([12], "has the position 12")):
        with pytest.raises(acs_spark.ScreeningError, match=message):
            acs_spark.ACSSelect(**{option: own}).fit(x, Y)


def test_rows_are_paired_by_position_with_a_warning_if_their_names_disagree():
    with pytest.warns(acs_spark.ScreeningWarning, match="pairs them by position"):
        selector = acs_spark.ACSSelect().fit(X, Y[::-1])
    assert_same_scores(selector.result_, acs_spark.screen(X, Y.to_numpy()[::-1]))
