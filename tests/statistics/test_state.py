"""The laws of merging."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from acs_spark.measures import BUILT_IN
from acs_spark.statistics.label_kinds import LabelKind
from acs_spark.statistics.scoring import Scoring
from acs_spark.statistics.segments import Segments
from acs_spark.statistics.tiles.blocks import Columns


def scoring_of(weights):
    wanted = [(measure, method) for measure in BUILT_IN.values() for method in ("acs", "centered", "sas")]
    return Scoring(wanted, LabelKind(classes=np.arange(4.0)), weights=weights)


def state_of(scoring, seed, blank=False):
    random = np.random.default_rng(seed)
    rows = random.integers(1, 30)
    x = random.normal(random.normal(0, 5), random.lognormal(), (4, rows))
    x[1], x[2, random.random(rows) < 0.5] = x[1].round(), np.nan
    label = random.integers(0, 4, rows).astype(float)
    return Segments(label, np.zeros(rows, int), np.arange(rows)).summarize(
        Columns(x * np.nan if blank else x), scoring, np.zeros(len(x), bool)
    )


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
    merge = scoring.layout.merge
    assert_same_state(merge(a, b), merge(b, a))
    assert_same_state(merge(merge(a, b), c), merge(a, merge(b, c)))
    both = merge(a, b)
    assert_same_state(merge(both, state_of(scoring, 0, blank=True)), both)
