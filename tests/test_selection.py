"""The rules, the result's methods, user-defined measures and scikit-learn."""

import functools
import math
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from chispa import assert_df_equality
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.datasets import load_wine
from sklearn.feature_selection import SelectFdr, SelectKBest
from tables import PAPER, assert_same_scores, awkward_table, signal_table

import acs_spark
from acs_spark import Kernel, ScreeningError, ScreeningWarning, define_measure, screen
from acs_spark.selection import false_discovery_rule

TABLE = signal_table()


def test_default_rule():
    assert len(screen(signal_table(50, 40), "y").retained_indices) == math.floor(50 / math.log(50))
    assert "keeps every feature" in repr(screen(TABLE, "y"))
    assert "keeps every feature" not in repr(screen(signal_table(50, 40), "y"))


def test_threshold_includes_its_own_value():
    result = screen(TABLE, "y")
    assert len(result.select(threshold=result.scores["score"].nlargest(3).min()).retained_indices) == 3


def test_several_measures_retain_their_union_best_first():
    table = TABLE.assign(y=TABLE["x5"] / 2 + TABLE["x1"].abs() * 3)
    assert screen(table, "y", measure="pearson", top_k=1).retained_features == ["x5"]
    assert screen(table, "y", measure=["pearson", "dcor"], top_k=1).retained_features == ["x1", "x5"]


@given(st.lists(st.floats(0, 1).map(lambda p: p**4), min_size=1, max_size=40), st.sampled_from(["bh", "by"]))
def test_false_discovery_rule_matches_scipy(p_values, method):
    kept = false_discovery_rule(np.array([np.nan, *p_values]), 0.123, method)
    assert kept.tolist() == [False, *(stats.false_discovery_control(p_values, method=method) <= 0.123)]


@pytest.mark.parametrize("options", [{}, {"segments": 10, "repeats": 3}, {"segments": 10, "method": "sas"}])
def test_decoys_let_through_about_p_over_d_null_features(options):
    """Without repeats the count is nearly geometric with mean 19 / 40; with them it is smaller."""
    false = []
    for seed in range(40):
        kept = screen(signal_table(400, 21, seed), "y", auxiliary=39, seed=seed, **options).retained_indices
        assert {0, 1} <= set(kept)
        false.append(len(kept) - 2)
    assert np.mean(false) < 19 / 40 + 3 * math.sqrt(0.7 / 40)
    assert "repeats" in options or sum(false) > 0


def test_decoys_are_permuted_within_segments():
    site = np.arange(400) // 100
    table = TABLE.assign(x2=site + TABLE["x2"] / 9, y=site + TABLE["x3"] / 9, site=site)[["x2", "y", "site"]]
    assert screen(table, "y", measure="pearson", segment_by="site", auxiliary=5).run["decoys"]["pearson"]["best"] > 0.95


@pytest.mark.parametrize(
    ("rule", "reason"),
    [
        ({"threshold": 0.9}, "under the threshold"),
        ({"fdr": 1e-6}, "least p-value"),
        ({"auxiliary": 2000}, "best decoy"),
    ],
)
def test_retaining_nothing_is_explained(rule, reason):
    with pytest.warns(ScreeningWarning, match=f"retains nothing.*{reason}.*--top-k"):
        result = screen(TABLE, "y", features=["x7", "x8"], **rule)
    assert result.retained_indices == []
    assert reason in repr(result)


def test_choose_again_without_scanning(tmp_path):
    first = screen(TABLE, "y", measure=PAPER, auxiliary=50, output=tmp_path / "out")
    loaded = acs_spark.load(tmp_path / "out")
    pd.testing.assert_frame_equal(loaded.scores, first.scores)
    assert loaded.run == first.run
    for rule in ({"top_k": 3}, {"fdr": 0.1, "fdr_method": "by"}, {"auxiliary": 50}, {}):
        again, direct = loaded.select(**rule), screen(TABLE, "y", measure=PAPER, **rule)
        pd.testing.assert_frame_equal(again.scores, direct.scores)
        assert (again.retained_features, again.run["options"]) == (direct.retained_features, direct.run["options"])
    assert loaded.run == first.run
    with pytest.raises(ScreeningError, match="Screen again with --auxiliary 9"):
        loaded.select(auxiliary=9)


def test_transform(spark):
    result, frame = screen(TABLE, "y", top_k=2, exclude="x0"), spark.createDataFrame(TABLE)
    kept = result.retained_features
    pd.testing.assert_frame_equal(result.transform(TABLE), TABLE[kept])
    assert_df_equality(result.transform(frame, keep="y"), frame.select(*kept, "y"))
    assert_array_equal(result.transform(TABLE.to_numpy()), TABLE[kept])
    with pytest.raises(ScreeningError, match="'x1' is not in the input"):
        result.transform(TABLE.drop(columns="x1"))


def test_transform_of_an_array_column(spark):
    table = pd.DataFrame({"v.w": TABLE.iloc[:, :4].to_numpy().tolist(), "y": TABLE["y"]})
    result = screen(table, "y", top_k=1, exclude="v.w[0]")
    assert_array_equal(np.stack(result.transform(table)["v.w"]), TABLE[["x1"]])
    assert_df_equality(
        result.transform(spark.createDataFrame(table)),
        spark.createDataFrame(TABLE).selectExpr("array(x1) AS `v.w`"),
        ignore_nullable=True,
    )


def test_notebook_display_and_plot():
    result = screen(signal_table(400, 60).rename(columns={"x0": "<b>"}), "y", top_k=30)
    html = result._repr_html_()
    assert html.count("<tr>") == 21
    assert "&lt;b&gt;" in html
    lines = {line.get_label(): line for line in result.plot().lines}
    assert_allclose(lines["retained"].get_ydata(), result.scores["score"].nlargest(30))
    assert lines["cut-off"].get_xdata()[0] == 30.5


def test_scikit_learn_selectors():
    x = TABLE.drop(columns="y").assign(flat=1.0)
    assert SelectKBest(acs_spark.score_func, k=2).fit(x, TABLE["y"]).get_feature_names_out().tolist() == ["x0", "x1"]
    selector = SelectFdr(functools.partial(acs_spark.score_func, measure="kendall"), alpha=0.001).fit(x, TABLE["y"])
    assert selector.get_feature_names_out().tolist() == ["x0"]
    wine, cultivar = load_wine(return_X_y=True)
    assert np.nanargmax(acs_spark.score_func(wine, cultivar, measure="mv")[0]) == 6  # flavanoids


def own_kendall():
    kernels = {
        "both": Kernel(2, lambda x, y: np.sign(x[0] - x[1]) * np.sign(y[0] - y[1])),
        "in_x": Kernel(2, lambda x, y: x[0] != x[1]),
        "in_y": Kernel(2, lambda x, y: y[0] != y[1]),
    }
    return define_measure("own", kernels=kernels, g=lambda both, in_x, in_y: abs(both) / np.sqrt(in_x * in_y) / 4)


@pytest.mark.parametrize("method", ["acs", "sas"])
def test_a_measure_from_kernels_matches_the_built_in_one(method):
    scores = screen(awkward_table(), "y", measure=[own_kendall(), "kendall"], method=method, segment_by="site").scores
    own, built_in = (part for _, part in scores.groupby("measure", sort=False))
    assert_allclose(own["score"], built_in["score"], atol=1e-13)
    assert own["status"].tolist() == built_in["status"].tolist()


def test_the_example_in_the_docs_runs_on_spark(spark):
    page = (Path(__file__).parents[1] / "docs" / "measures.md").read_text("utf-8")
    frame = spark.createDataFrame(TABLE.assign(y=TABLE["x4"] * np.exp(TABLE["x2"])).drop(columns="x4"))
    scope = {"df": frame}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], scope)
    assert scope["result"].retained_features[0] == "x2"
    assert_same_scores(scope["result"], screen(frame.toPandas(), "y", measure=[scope["spread"], "pearson"], segments=4))


def test_kernels_are_checked():
    with pytest.raises(ScreeningError, match="not symmetric"):
        define_measure("bad", kernels={"k": Kernel(2, lambda x, y: x[0] * y[1])}, g=lambda k: k)
    with pytest.raises(ScreeningError, match="by name"):
        define_measure("bad", kernels={"k": Kernel(1, lambda x, y: x[0])}, g=lambda other: other)
    with pytest.raises(ScreeningError, match=r"enumerates its kernels.*3,162 rows.*--segments 2 or more"):
        screen(signal_table(4000, 2), "y", measure=own_kendall())
    with pytest.raises(ScreeningError, match=r"no p-values.*--auxiliary"):
        screen(TABLE, "y", measure=own_kendall(), fdr=0.1)
