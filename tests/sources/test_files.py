"""Folders, globs and table formats."""

import numpy as np
import pytest
from tables import assert_same_scores, signal_table

from acs_spark import ScreeningError, screen

TABLE = signal_table(60, 3)


def local(path, label="y", **options):
    return screen(path, label, engine="local", **options)


def test_folders_globs_and_hive_partitions(tmp_path):
    table = TABLE.assign(y=np.where(TABLE["y"] > 1, "a/b", "c"), year=2020 + np.arange(60) % 3)
    table.to_parquet(tmp_path / "hive", partition_cols=["y", "year"])
    (tmp_path / "hive" / "_SUCCESS").touch()
    expected = screen(table, "y")
    for path in ("hive", "hive/*/*/*.parquet", "hive/y=*", "hive/**/*.parquet"):
        assert_same_scores(local(tmp_path / path), expected)
    assert_same_scores(local(f"file://{tmp_path}/hive", segment_by="year"), screen(table, "y", segment_by="year"))


def test_a_delta_folder_is_never_read_as_parquet(spark, tmp_path):
    TABLE.assign(part=1).to_parquet(tmp_path, partition_cols=["part"])
    (tmp_path / "_delta_log").mkdir()
    for path in (tmp_path, tmp_path / "part=1", tmp_path / "*" / "*.parquet"):
        for options in ({"engine": "local"}, {"format": "parquet"}, {}):
            with pytest.raises(ScreeningError, match="Delta"):
                screen(path, "y", **options)
