"""Integers and decimals with more digits than a double."""

from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from tables import PAPER, assert_same_scores

from acs_spark import screen


@pytest.mark.parametrize(
    "shifted",
    [
        lambda values: pa.array(values + 2**62),
        lambda values: pa.array(values.astype(np.uint64) + np.uint64(2**63)),
        lambda values: pa.array([Decimal(10**24) + Decimal(int(value)) / 100 for value in values]),
    ],
)
def test_digits_beyond_a_double_are_kept(shifted):
    x, y = np.random.default_rng(0).integers(0, 50, (2, 80))
    expected = screen(pa.table({"x": x, "y": y}), "y", measure=PAPER)
    assert_same_scores(screen(pa.table({"x": shifted(x), "y": shifted(y)}), "y", measure=PAPER), expected)


def test_lost_digits_in_an_array_are_reported():
    rows = np.random.default_rng(0).integers(0, 50, (20, 2)) + np.array([0, 2**62])
    result = screen(pa.table({"features": rows.tolist(), "y": np.arange(20)}), "y")
    assert "'features[1]' lost digits" in result.warnings[0]
