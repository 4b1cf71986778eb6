"""How rows are dealt to segments, and the laws of merging."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from tables import ALL, PAPER, assert_same_scores, awkward_table

from acs_spark import screen, segments
from acs_spark.blocks import Columns
from acs_spark.measures import BUILT_IN
from acs_spark.measures.base import LabelKind
from acs_spark.scoring import Scoring
from acs_spark.segments import Segments, random_segments


@given(st.integers(1, 5000), st.integers(1, 60), st.integers(-5, 2**70))
def test_sizes_differ_by_at_most_one_and_any_task_can_deal_alone(rows, count, seed):
    settings = {"rows": rows, "segments": count, "seed": seed, "repeat": 0}
    dealt = random_segments(np.arange(rows), **settings)
    assert np.ptp(np.bincount(dealt, minlength=count)) <= 1
    assert_array_equal(random_segments(np.arange(rows // 2, rows), **settings), dealt[rows // 2 :])


def test_every_pair_of_rows_is_as_likely_to_meet():
    draws = np.array(
        [random_segments(np.arange(30), rows=30, segments=3, seed=s // 3, repeat=s % 3) for s in range(3000)]
    )
    meetings = (draws[:, :, None] == draws[:, None, :]).sum(0)[np.triu_indices(30, 1)]
    low, high = stats.binom.interval(1 - 1e-6, 3000, 9 / 29)
    assert low <= meetings.min() <= meetings.max() <= high


def test_default_is_one_segment_for_each_32768_rows():
    for rows, count in ((32_768, 1), (32_769, 2)):
        assert screen(np.arange(rows)[:, None], np.arange(rows), measure="pearson").run["sizes"]["segments"] == count


def test_sorted_input_scores_as_shuffled_input_does():
    x, noise = np.random.default_rng(0).normal(size=(2, 8000))
    y = x + noise
    order = np.argsort(y)
    centralized = screen(x[:, None], y, measure=PAPER).scores["score"]
    assert_allclose(
        screen(x[order, None], y[order], measure=PAPER, segments=20).scores["score"], centralized, rtol=0.04
    )


def test_segments_whose_labels_differ_are_reported():
    table = awkward_table(400).dropna(subset="y")
    named = table.assign(y=np.where(table["y"] > 1, "high", "low"))
    for data in (table, named):
        assert "more than chance" not in str(screen(data, "y", segment_by="site").warnings)
        cut = data.sort_values("y").assign(site=np.arange(len(data)) // 130)
        assert "more than chance" in str(screen(cut, "y", segment_by="site").warnings)


def test_rows_with_no_site_form_a_segment():
    table = awkward_table()
    result = screen(table.assign(site=table["site"].where(table["site"] != 6)), "y", segment_by="site")
    assert_same_scores(result, screen(table, "y", segment_by="site"))
    assert "form a segment of their own" in str(result.warnings)


def test_tile_size_changes_nothing(monkeypatch):
    options = {"measure": ALL, "segments": 6, "repeats": 2, "auxiliary": 12}
    whole = screen(awkward_table(), "y", **options)
    monkeypatch.setattr(segments, "TILE_VALUES", 32)
    monkeypatch.setattr(segments, "_TILE_ROWS", 16)
    tiled = screen(awkward_table(), "y", **options)
    assert_same_scores(tiled, whole)
    assert tiled.run["decoys"]["dcor"] == pytest.approx(whole.run["decoys"]["dcor"])


def scoring_of(weights):
    wanted = [(measure, method) for measure in BUILT_IN.values() for method in ("acs", "centered", "sas")]
    return Scoring(wanted, LabelKind(classes=np.arange(4.0)), weights=weights)


def state_of(scoring, seed, blank=False):
    random = np.random.default_rng(seed)
    rows = random.integers(1, 30)
    x = random.normal(random.normal(0, 5), random.lognormal(), (4, rows))
    x[1], x[2, random.random(rows) < 0.5] = x[1].round(), np.nan
    label = random.integers(0, 4, rows).astype(float)
    return Segments(label, np.zeros(rows, int), np.arange(rows)).summarize(Columns(x * np.nan if blank else x), scoring)


def assert_same_state(left, right):
    assert_allclose(left.moments, right.moments, rtol=1e-10, atol=1e-12)
    for key, (weight, means) in left.averages.items():
        assert_allclose(weight, right.averages[key].weight, rtol=1e-10)
        for name, values in means.items():
            assert_allclose(values, right.averages[key].means[name], rtol=1e-9, atol=1e-11)


@given(st.lists(st.integers(0, 10**6), min_size=3, max_size=3), st.sampled_from(["size", "equal", "inverse-variance"]))
def test_merge_is_commutative_and_associative_with_an_identity(seeds, weights):
    scoring = scoring_of(weights)
    a, b, c = (state_of(scoring, seed) for seed in seeds)
    merge = scoring.merge
    assert_same_state(merge(a, b), merge(b, a))
    assert_same_state(merge(merge(a, b), c), merge(a, merge(b, c)))
    both = merge(a, b)
    assert_same_state(merge(both, state_of(scoring, 0, blank=True)), both)
