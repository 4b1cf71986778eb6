"""Striped segments, and tables of many files."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from tables import ALL, assert_matches_oracle, assert_same_scores, awkward_table, signal_table, write_parts

from acs_spark import ScreeningError, screen
from acs_spark.passes.partitioning import row_group_samples
from acs_spark.passes.routes import columns
from acs_spark.sources.parquet import footers, source
from acs_spark.statistics.randomness import random_segments

SORTED = signal_table(5120, 4).sort_values("y")


@pytest.fixture(scope="module")
def many(tmp_path_factory):
    return write_parts(SORTED, tmp_path_factory.mktemp("bands") / "in", np.arange(40, 5120, 40))


def test_each_stratum_gives_one_row_group_to_every_band():
    dealt = row_group_samples.deal_row_groups(643, 8, seed=1)
    assert (np.sort(dealt[:640].reshape(-1, 8)) == np.arange(8)).all()
    assert len({tuple(stratum) for stratum in dealt[:640].reshape(-1, 8)}) > 70


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["local", "spark"])
def test_striped_segments_match_the_oracle(spark, tmp_path, monkeypatch, engine):
    monkeypatch.setattr(row_group_samples, "ROW_GROUPS", 4)
    table = awkward_table().drop(columns="site")
    folder = write_parts(table, tmp_path / "in", [30, 50])
    result = screen(folder, "y", measure=ALL, partitioning="striped", segments=4, repeats=2, engine=engine)
    sample, partitions = row_group_samples.deal_row_groups(9, 2, 0)[np.arange(90) // 10], np.zeros((2, 90))
    for number, repeat in np.ndindex(2, 2):
        own = np.flatnonzero((sample == number) & table["y"].notna())
        partitions[repeat, own] = 2 * number + random_segments(
            np.arange(len(own)), rows=len(own), segments=2, seed=0, repeat=repeat
        )
    assert (result.run["plan"]["route"], result.run["options"]["partitioning"]) == ("striped", "striped")
    assert_matches_oracle(result, table, partitions, "acs")


@pytest.mark.slow
def test_stripes_replace_the_shuffle_and_tolerate_sorted_rows(many, monkeypatch):
    monkeypatch.setattr(columns, "COLUMN_ROWS", 1000)
    striped, exact = (screen(many, "y", segments=8, engine="local", partitioning=name) for name in (None, "random"))
    assert [result.run["plan"]["route"] for result in (striped, exact)] == ["striped", "shuffle"]
    assert_allclose(striped.scores["score"], screen(SORTED, "y").scores["score"], atol=0.01)
    assert_same_scores(exact, screen(SORTED, "y", segments=8))
    monkeypatch.setattr(columns, "COLUMN_ROWS", 300)  # row-group samples this small would have too few row groups
    assert "Route:           shuffle" in screen(many, "y", segments=32, engine="local", explain=True)
    assert "fewer than 64" in screen(many, "y", segments=32, engine="local", partitioning="striped").warnings[0]


def test_an_array_column_is_striped_as_plain_columns_are(tmp_path, monkeypatch):
    monkeypatch.setattr(row_group_samples, "ROW_GROUPS", 4)
    monkeypatch.setattr(source, "SCAN_VALUES", 150)
    monkeypatch.setattr(columns, "_BLOCK_VALUES", 100)
    monkeypatch.setattr(columns, "_LONG_BLOCK_VALUES", 100)
    table = signal_table(120, 6)
    packed = pd.DataFrame({"v": list(table.iloc[:, :-1].to_numpy()), "y": table["y"]})
    plain, array = (write_parts(data, tmp_path / name, [50]) for name, data in (("a", table), ("b", packed)))
    result = screen(array, "y", segments=3, engine="local")
    assert result.run["plan"]["route"] == "striped"
    assert_same_scores(result, screen(plain, "y", segments=3, engine="local", partitioning="striped"), names=False)


def test_a_pass_parses_each_footer_once(many, monkeypatch):
    monkeypatch.setattr("acs_spark.screening.repeated_rows", lambda *_: ())  # these checks read a sample of their own
    monkeypatch.setattr("acs_spark.output.cautions.may_leak", lambda *_: False)
    opened, start = [], footers.ParquetFile.__init__
    monkeypatch.setattr(
        footers.ParquetFile, "__init__", lambda *given, **more: opened.append(1) or start(*given, **more)
    )
    monkeypatch.setattr(columns, "_BLOCK_VALUES", 100)
    monkeypatch.setattr(columns, "_LONG_BLOCK_VALUES", 100)
    result = screen(many, "y", segments=3, engine="local")
    assert (result.run["plan"], len(opened)) == ({"route": "columns", "feature_blocks": 4, "tasks": 1}, 1 + 2 * 128)
    assert_same_scores(result, screen(SORTED, "y", segments=3))


def test_only_parquet_can_be_striped(spark):
    for data in (SORTED, spark.range(9).selectExpr("id AS x", "id % 3 AS y")):
        with pytest.raises(ScreeningError, match="row groups of Parquet files"):
            screen(data, "y", partitioning="striped")
