"""The sort of a tile's cells."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from acs_spark.statistics.tile import Cells


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=6),
    st.integers(1, 3000),
    st.integers(1, 9),
)
def test_sort_is_stable_for_values_that_share_their_leading_bits(centres, rows, segments):
    random = np.random.default_rng(rows)
    bits = (np.clip(random.choice(centres, rows), -1e308, 1e308) + 0.0).view(np.int64) + random.integers(0, 3000, rows)
    values = bits.view(float)
    bounds = np.unique(np.linspace(0, rows, segments + 1).astype(np.int64))
    expected = np.concatenate([np.argsort(cell, kind="stable") for cell in np.split(values, bounds[1:-1])])
    assert_allclose(Cells(values[None], bounds).order[0], expected)
