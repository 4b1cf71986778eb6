"""Integers and decimals with more digits than a double."""

from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from tables import PAPER, assert_same_scores

from acs_spark import screen


@pytest.mark.parametrize(
    "shifted",
    [
        lambda values: pa.array(values + 2**62),
        lambda values: pa.array(values.astype(np.uint64) + np.uint64(2**63)),
        lambda values: pa.array([Decimal(10**24) + Decimal(int(value)) / 100 for value in values]),
        lambda values: pa.array([Decimal(10**38 // 7 + int(value)) for value in values]),
        lambda values: pa.array([Decimal(10**75 // 7 + int(value)) for value in values]),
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


@pytest.mark.slow
def test_decimals_of_38_digits_in_files_and_frames(spark, tmp_path):
    x, y = np.random.default_rng(0).integers(0, 50, (2, 80))
    table = pa.table({"x": [Decimal(f"{10**28 // 7}.{value:010}") for value in x], "y": y})
    pq.write_table(table, tmp_path / "t.parquet")
    table.to_pandas().to_csv(tmp_path / "t.csv", index=False)
    frame, expected = spark.read.parquet(str(tmp_path / "t.parquet")), screen(pa.table({"x": x, "y": y}), "y")
    for data, options in ((tmp_path / "t.csv", {"engine": "local"}), (frame, {}), (frame.where("y < 99"), {})):
        assert_same_scores(screen(data, "y", **options), expected)
