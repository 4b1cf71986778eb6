"""How rows are dealt to segments."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from tables import ALL, PAPER, assert_same_scores, awkward_table

from acs_spark import screen
from acs_spark.statistics import feature_kinds, segments
from acs_spark.statistics.randomness import random_segments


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


def test_sorted_input_scores_as_shuffled_input_does():
    x, noise = np.random.default_rng(0).normal(size=(2, 8000))
    y = x + noise
    order = np.argsort(y)
    centralized = screen(x[:, None], y, measure=PAPER).scores["score"]
    assert_allclose(
        screen(x[order, None], y[order], measure=PAPER, segments=20).scores["score"], centralized, rtol=0.04
    )


def test_tile_size_changes_nothing(monkeypatch):
    options = {"measure": ALL, "segments": 6, "repeats": 2, "auxiliary": 12}
    whole = screen(awkward_table(), "y", **options)
    monkeypatch.setattr(feature_kinds, "TILE_VALUES", 32)
    monkeypatch.setattr(feature_kinds, "TILE_ROWS", 16)
    monkeypatch.setattr(segments, "TILE_ROWS", 16)
    tiled = screen(awkward_table(), "y", **options)
    assert_same_scores(tiled, whole)
    assert tiled.run["decoys"]["dcor"] == pytest.approx(whole.run["decoys"]["dcor"])
