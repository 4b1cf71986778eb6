"""Offsets, scales, huge counts and degenerate features."""

import numpy as np
import oracle
import pandas as pd
import pytest
from scipy import stats
from tables import ALL, assert_same_scores, awkward_table, features_of, row_of

from acs_spark import screen


@pytest.mark.parametrize("method", oracle.METHODS)
@pytest.mark.parametrize(("x_scale", "y_scale"), [(1e100, 1e100), (1e-100, 1e-100), (1e100, 1e-100), (1e-290, 1e290)])
def test_scale_changes_nothing(method, x_scale, y_scale):
    table = awkward_table()
    scaled = (table[features_of(table)] * x_scale).assign(y=table["y"] * y_scale, site=table["site"])
    assert_same_scores(*(screen(data, "y", measure=ALL, method=method, segment_by="site") for data in (table, scaled)))


@pytest.mark.parametrize("method", oracle.METHODS)
def test_a_timestamp_offset_changes_nothing(method):
    table = (awkward_table() * 1024).round()
    shifted = table + 1.7e15
    assert_same_scores(*(screen(data, "y", measure=ALL, method=method, segment_by="site") for data in (table, shifted)))


@pytest.mark.parametrize("scale", [1e-322, 1e-310, 4e307])
def test_beyond_the_range_a_score_is_right_or_undefined(scale):
    x, y = np.tile([-4.0, -1, 0, 2, 4, 3, -2], 6), np.arange(42.0) % 5
    for measure in ALL:
        found, expected = row_of(x * scale, y, measure, segments=2), row_of(x, y, measure, segments=2)
        assert found["status"] == "undefined" or found["score"] == pytest.approx(expected["score"], rel=1e-9)
        assert np.isnan(found["score"]) == (found["status"] != "ok")


def test_counts_do_not_overflow_in_a_huge_segment():
    rows = 2_700_000  # its triples pass 2**64
    x, y = np.arange(rows) // 2 % 3.0, np.arange(rows) % 2 + np.arange(rows) // 2 % 3.0
    scores = screen(x[:, None], y, measure=ALL, segments=1, method="centered").scores.set_index("measure")
    assert scores["signed"]["kendall"] == pytest.approx(stats.kendalltau(x, y).statistic, abs=1e-12)
    assert scores["signed"]["spearman"] == pytest.approx(stats.spearmanr(x, y).statistic, abs=1e-5)
    # Six rows hold the whole distribution, which the estimate approaches as 1 / n.
    for measure in ("dcor", "mv"):
        assert scores["score"][measure] == pytest.approx(oracle.local_score(measure, x[:6], y[:6], False), abs=1e-5)


def test_one_non_zero_value_is_undefined_when_centred():
    y = np.random.default_rng(0).normal(size=300)
    for value in (0.1, 105.0, -3e7):
        found = row_of(np.where(np.arange(300) == 7, value, 0.0), y, "dcor", method="centered")
        assert (found["status"], found["retained"]) == ("undefined", False)


def test_a_far_outlier_does_not_drown_centred_dcor():
    x, noise = np.random.default_rng(0).normal(size=(2, 200))
    y, near, far = x**2 + noise, x.copy(), x.copy()
    near[0], far[0] = 10, 999_999_999_999
    expected = oracle.score(near, y, [np.zeros(200)], "dcor", "centered")
    assert row_of(far, y, "dcor", method="centered")["score"] == pytest.approx(expected, rel=1e-9)


def test_infinities_are_missing_and_reported():
    table = awkward_table()
    result = screen(table, "y", measure=ALL)
    assert_same_scores(result, screen(table.replace([np.inf, -np.inf], np.nan), "y", measure=ALL))
    count = np.isinf(table.dropna(subset="y")["infinite"]).sum()
    assert f"Counted {count} infinite values as missing, in 'infinite'." in result.warnings


def test_unscorable_features_rank_last_and_are_never_retained():
    table = pd.DataFrame({"constant": 0.3, "few": [1, 2, *[None] * 6], "fine": [3, 1, 4, 1, 5, 9, 2, 6], "y": range(8)})
    scores = screen(table, "y", threshold=-10).scores
    assert scores["status"].tolist() == ["constant", "too_few_rows", "ok"]
    assert scores["rank"].tolist() == [2, 3, 1]
    assert scores["retained"].tolist() == [False, False, True]


def test_negative_zero_ties_with_zero():
    x, y = [0.0, -0.0, 0.0, -0.0, 1.0], [3, 1, -0.0, 0.0, 4]
    assert row_of(x, y, "kendall")["signed"] == pytest.approx(stats.kendalltau(x, y).statistic)
