"""The sort of a tile's cells."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from acs_spark.statistics.tiles.tile import Cells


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


@pytest.mark.parametrize("rows", [21, 500, 70_000])
def test_sort_of_hard_distributions(rows):
    x = np.random.default_rng(rows).normal(size=rows)
    columns = np.array(
        [x, x.round(1) + 0.0, x**15, np.exp(40 * x), np.sign(x) + 1e-13 * x, x * 3e307, x * 1e-320 + 0.0]
    )
    cells = Cells(columns, np.array([0, rows]))
    assert (cells.order == np.argsort(columns, axis=1, kind="stable")).all()
    assert (cells.ascending == np.sort(columns, axis=1)).all()
