"""Small inputs that have broken other statistics and Spark tools."""

from decimal import Decimal

import numpy as np
import oracle
import pandas as pd
import pyarrow as pa
import pytest
from tables import ALL, PAPER, assert_same_scores, row_of

from acs_spark import ScreeningError, screen
from acs_spark.selection.rules import Rule, ranked


def test_a_constant_column_never_beats_a_perfect_one():
    result = screen(pd.DataFrame({"a": [2, 2], "b": [1, 0], "y": [0, 1]}), "y", measure="pearson", top_k=1)
    assert result.scores["status"].tolist() == ["constant", "ok"]
    assert (result.retained_features, result.scores["signed"][1]) == (["b"], -1)


@pytest.mark.parametrize(("value", "rows"), [(0.3, 254), (0.42, 3), (0.42, 5), (0.42, 10), (0.42, 20)])
@pytest.mark.parametrize("method", oracle.METHODS)
def test_a_repeated_fraction_is_constant(value, rows, method):
    table = pd.DataFrame({"x": value, "y": np.arange(rows) % 127 // 2, "site": np.arange(rows) // 7})
    for options in ({"segments": max(1, rows // 5)}, {"partitioning": "stored"}, {"segment_by": "site"}):
        assert set(screen(table, "y", measure=ALL, method=method, features="x", **options).scores["status"]) == {
            "constant"
        }
    assert set(screen(table.assign(y=range(rows)), "y", measure=PAPER, features="x").scores["status"]) == {"constant"}


def test_two_close_labels_correlate_exactly():
    assert row_of([0, 1], [1.35951, 1.3595100000000007], "pearson")["signed"] == 1


@pytest.mark.parametrize("method", oracle.METHODS)
def test_a_huge_factor(method):
    table = pd.DataFrame({"x": [0, 0, 0, 1, 1, 1, 1], "y": range(7)})
    huge, plain = (screen(data, "y", measure=ALL[:-1], method=method) for data in (table * 1e90, table))
    assert huge.scores["score"][0] == pytest.approx(0.8660254037844385, abs=1e-15)
    assert_same_scores(huge, plain)


@pytest.mark.parametrize("dtype", [int, float])
def test_tiled_integers(dtype):
    x, y = (np.tile(np.array(values, dtype), 10_000) for values in ([1, 2, 3], [10, 20, 5]))
    assert row_of(x, y, "dcor", method="sas")["score"] == pytest.approx(0.7621991222319221**2, abs=1e-12)


def test_decimals():
    table = pa.table({"x": pa.array(map(Decimal, ["1.00", "8.00", "3.00"]), pa.decimal128(10, 2)), "y": [4, 5, 2]})
    assert screen(table, "y", measure="pearson").scores["signed"][0] == pytest.approx(0.5447047794019222, abs=1e-15)


def test_ties_on_both_sides():
    assert row_of([1, 1, 2, 2], [1, 2, 2, 3], "kendall")["signed"] == pytest.approx(0.6708203932499369, abs=1e-15)


def test_top_k_beyond_the_features_never_takes_the_label():
    table = pd.DataFrame({"a": [1, 2, 4], "y": [1, 2, 3], "b": [3, 1, 2]})
    assert screen(table, "y", measure="pearson", top_k=5).retained_features == ["a", "b"]


def test_tied_scores_go_to_the_lower_index():
    table = pd.DataFrame({"a": [1, -1, -1, 1], "b": [-1, 1, 1, -1], "c": [0, 1, 2, 3], "y": [0, 1, 2, 3]})
    result = screen(table, "y", measure="pearson", top_k=2)
    assert (result.scores["score"].tolist(), result.retained_indices) == ([0, 0, 1], [2, 0])
    scores, ranks = ranked(np.array([0.3, np.nextafter(0.3, 1), np.nan, 0.5]))
    assert ranks.tolist() == [2, 3, 4, 1]
    assert Rule("top_k", 4).keeps(scores, ranks, scores, None).tolist() == [True, True, False, True]


def test_one_shared_row_has_no_score():
    found = row_of([1, 3, np.nan], [1, np.nan, 2], "kendall")
    assert np.isnan(found["score"])
    assert found["status"] == "too_few_rows"


def test_nullable_integers_and_booleans():
    flags, y = [True, False, True, True, False], [2, 3, 8, 5, 6]
    table = pd.DataFrame({"x": pd.array([1, 2, 3, 4, None], "Int64"), "flag": flags, "y": y})
    scores = screen(table, "y", measure="pearson").scores
    assert scores["signed"].tolist() == pytest.approx([0.6831300510639732, np.corrcoef(flags, y)[0, 1]], abs=1e-15)
    assert scores["n"].tolist() == [4, 5]


@pytest.mark.slow
def test_awkward_names_on_every_source(spark, tmp_path):
    names = ["a.b", "a", "A", "c d", "back`tick", "x); DROP TABLE t; --", "温度"]
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 8)), columns=[*names, "the.`label`"])
    table.to_parquet(tmp_path / "t.parquet")
    table.to_csv(tmp_path / "t.csv", index=False)
    expected = screen(table, "the.`label`")
    assert expected.scores["feature"].tolist() == names
    frame = spark.createDataFrame(table.to_numpy().tolist()).toDF(*table)
    for data in (frame, tmp_path / "t.parquet", tmp_path / "t.csv"):
        assert_same_scores(screen(data, "the.`label`"), expected)
    assert expected.transform(frame).columns == expected.retained_features


def test_a_repeated_name_is_an_error(spark, tmp_path):
    (tmp_path / "t.csv").write_text("v,v,y\n1,2,3\n2,1,4\n")
    rows = [[1, 2, 3], [2, 1, 4]]
    for data in (
        pd.DataFrame(rows, columns=["v", "v", "y"]),
        spark.createDataFrame(rows, ["v", "v", "y"]),
        tmp_path / "t.csv",
    ):
        with pytest.raises(ScreeningError, match="named 'v'"):
            screen(data, "y")


def test_five_rows_of_five_thousand_columns(spark):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(5, 5001))).add_prefix("x")
    result = screen(spark.createDataFrame(table.to_numpy().tolist(), list(table)), "x5000")
    assert len(result.scores) == 5000
    assert_same_scores(result, screen(table, "x5000"))
    assert spark.conf.get("spark.sql.execution.arrow.maxRecordsPerBatch") == "10000"


@pytest.mark.slow
def test_more_partitions_than_rows(spark):
    rows = [(1.0, 2.0), (4.0, 1.0), (2.0, 7.0), (8.0, 3.0), (5.0, 9.0), (7.0, 4.0)]
    many, one = (
        spark.createDataFrame(spark.sparkContext.parallelize(rows, count), "x double, y double") for count in (8, 1)
    )
    assert_same_scores(screen(many, "y", measure=PAPER), screen(one, "y", measure=PAPER))
