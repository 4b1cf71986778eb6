"""Codes for missing, bands and declared orders are noticed in every source."""

import anndata
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from tables import assert_same_scores, signal_table

from acs_spark import ScreeningError, screen

TABLE = signal_table(300, 3)


@pytest.mark.parametrize("categorical", ["auto", None])
def test_a_dot_among_numbers_is_named_with_a_remedy_that_works(tmp_path, categorical):
    gappy = TABLE.assign(x0=TABLE["x0"].round(1).where(np.arange(300) % 20 < 7))
    gappy.to_csv(path := tmp_path / "t.csv", index=False, na_rep=".")
    options = {"engine": "local", "categorical": categorical}
    assert any(
        "'x0' was" in note and "give --null-values '.'" in note for note in screen(path, "y", **options).warnings
    )
    assert any("only numbers and '.'" in note for note in screen(pd.read_csv(path), "y", **options).warnings)
    assert_same_scores(screen(path, "y", null_values=".", **options), screen(gappy, "y"))


def test_a_nine_among_small_counts_is_named_and_a_nine_on_a_scale_is_not():
    random = np.random.default_rng(0)
    table = TABLE.assign(
        snp=random.choice([0, 1, 2, 9], 300, p=[0.5, 0.3, 0.15, 0.05]), scale=random.integers(0, 10, 300)
    )
    note = "9 lies far from the other values of 'snp'. If it means missing, give --null-values 9."
    assert screen(table, "y").warnings == [note]
    assert note in screen(table, "snp").warnings
    assert screen(table.drop(columns="snp").assign(rare=[9] + [0, 1, 2] * 99 + [0, 0]), "y").warnings == []


@pytest.mark.parametrize(
    "bands", [["< 1 year", "1 year", "2 years", "3 years", "4 years", "10+ years"], ["0", "1", "2", "3+"]]
)
def test_bands_are_a_category(tmp_path, bands):
    table = TABLE.assign(band=np.resize(bands, 300))
    table.to_csv(tmp_path / "t.csv", index=False)
    result = screen(tmp_path / "t.csv", "y", engine="local", categorical="auto")
    assert_same_scores(result, screen(table, "y", categorical="band"))


@pytest.mark.slow
def test_a_declared_order_holds_on_every_route(spark, tmp_path):
    table = TABLE.assign(y=pd.cut(TABLE["y"], [-9, 0, 1, 99], labels=["low", "mid", "high"]), id=TABLE.index)
    table.to_parquet(path := tmp_path / "t.parquet")
    options = {"measure": "spearman", "features": "x?"}
    expected, frame = screen(table, "y", **options), spark.read.parquet(str(path))
    # Other writers, such as fastparquet, record the order for pandas alone.
    for_pandas = pa.Table.from_pandas(table)
    with pq.ParquetWriter(tmp_path / "plain.parquet", for_pandas.schema, store_schema=False) as writer:
        writer.write_table(for_pandas)
        writer.add_key_value_metadata({"pandas": for_pandas.schema.metadata[b"pandas"]})
    runs = [
        (tmp_path / "plain.parquet", {"engine": "local"}),
        (frame, {}),
        (frame.where("x0 < 99"), {}),
        (path, {"where": "abs(x0) < 99"}),
        (frame.drop("y"), {"label_file": frame.select("id", "y")}),
    ]
    for source, more in runs:
        assert_same_scores(screen(source, "y", **options, **more), expected, tolerance=1e-9)


def test_a_category_of_obs_is_used_or_refused():
    obs = pd.DataFrame({"y": TABLE["y"], "batch": np.arange(300) % 3}).rename(str)
    cells = anndata.AnnData(TABLE[["x0", "x1"]].to_numpy(), obs)
    with pytest.raises(ScreeningError, match="'batch', which describes the samples"):
        screen(cells, "y", categorical="batch")
    assert screen(cells, "y", categorical="batch", features="0,batch").run["input"]["categorical"] == ["batch"]
    assert screen(cells, "y", categorical="batch", given="batch").retained_features


@pytest.mark.parametrize("null_values", [None, "unknown"])
def test_text_in_a_slice_of_a_table_keeps_its_values(null_values):
    table = TABLE.assign(city=np.resize(["Oslo", "Lima", "unknown", "Pune"], 300))
    options = {"categorical": "city", "null_values": null_values}
    assert_same_scores(screen(pa.table(table).slice(101), "y", **options), screen(table[101:], "y", **options))
