"""The selection rules."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from tables import signal_table

from acs_spark import ScreeningWarning, screen
from acs_spark.selection.rules import false_discovery_rule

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


@pytest.mark.parametrize("method", ["bh", "by"])
def test_the_false_discovery_rule_is_scipys(method):
    p_values = np.random.default_rng(0).random(500) ** 4
    for level in (0.01, 0.1, 0.5):
        expected = stats.false_discovery_control(p_values, method=method) <= level
        assert 0 < expected.sum() < 500
        assert false_discovery_rule(np.append(p_values, np.nan), level, method).tolist() == [*expected, False]
