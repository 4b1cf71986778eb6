"""Iceberg tables that pyiceberg writes. tests/integration has those that only Spark can."""

import datetime
import gzip
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.types import DoubleType, LongType
from tables import assert_same_scores, nested_table, signal_table

from acs_spark import ScreeningError, screen

TABLE = signal_table(300, 4).assign(n=np.arange(300, dtype=np.int32), part=np.resize(["a", "b", "c"], 300))


@pytest.fixture
def create(tmp_path):
    catalog = SqlCatalog("test", uri=f"sqlite:///{tmp_path}/catalog.db", warehouse=f"file://{tmp_path}")
    catalog.create_namespace("db")
    return lambda rows: catalog.create_table("db.t", rows.schema)


def rows_of(table):
    return pa.Table.from_pandas(table, preserve_index=False)


def same_rows(table, expected, **options):
    result = screen(table.metadata_location, "y", **{"engine": "local"} | options)
    assert_same_scores(result, screen(expected, "y"), tolerance=1e-9)
    return result


def test_columns_are_matched_by_id_in_each_snapshot(spark, create):
    (table := create(rows_of(TABLE))).append(rows_of(TABLE[:200]))
    first = table.current_snapshot().snapshot_id
    table.manage_snapshots().create_tag(first, "first").commit()
    time.sleep(0.01)
    between = datetime.datetime.now(datetime.timezone.utc)
    table.update_schema().delete_column("x1").rename_column("x2", "renamed").update_column("n", LongType()).commit()
    table.update_schema().add_column("x1", DoubleType()).commit()
    now = TABLE.rename(columns={"x2": "renamed"}).assign(x1=TABLE["x1"].where(TABLE.index >= 200)).astype({"n": int})
    now = now[[field.name for field in table.schema().fields]]
    table.append(rows_of(now[200:]))
    table.delete("x0 > 1")
    for engine in ("local", "spark"):
        result = same_rows(table, now.query("x0 <= 1"), engine=engine)
        assert (result.run["input"]["snapshot_id"], result.run["plan"]["route"]) == (
            table.current_snapshot().snapshot_id,
            "columns",
        )
    for as_of in (first, "first", between):
        same_rows(table, TABLE[:200].query("x2 > 0 and n < 150"), as_of=as_of, where="x2 > 0 AND n < 150")
    with pytest.raises(ScreeningError, match=f"no snapshot 5. Its latest are: {first}"):
        same_rows(table, TABLE, as_of=5)


@pytest.mark.slow
def test_many_wide_files_whose_names_were_swapped(create):
    wide = signal_table(400, 210)
    table = create(rows_of(wide))
    for start in range(0, 400, 10):
        if start == 200:
            for old, new in (("x0", "spare"), ("x1", "x0"), ("spare", "x1")):
                table.update_schema().rename_column(old, new).commit()
            wide = wide.rename(columns={"x0": "x1", "x1": "x0"})
        table.append(rows_of(wide[start : start + 10]))
    same_rows(table, wide[["x1", "x0", "x2", "y"]], features="x0,x1,x2")


def test_nested_fields_are_matched_by_id(create, tmp_path):
    nested, flat = nested_table()
    (table := create(nested)).append(nested)
    table.update_schema().rename_column("user.home.size", "area").delete_column("user.age").commit()
    table.update_schema().add_column(("user", "age"), LongType()).rename_column("items.element.n", "count").commit()
    expected = flat.rename(columns={"user.home.size": "user.home.area", "items[0].n": "items[0].count"})
    options = {"expand": "auto", "exclude": "user.age", "keep": "user,items,clicks", "export": tmp_path / "small"}
    same_rows(table, expected.drop(columns="user.age"), **options)
    found, users = pq.read_table(tmp_path / "small"), nested["user"].to_pylist()
    assert [user and (user["age"], user["home"] and user["home"]["area"]) for user in found["user"].to_pylist()] == [
        user and (None, user["home"] and user["home"]["size"]) for user in users
    ]
    assert found["clicks"].to_pylist() == nested["clicks"].to_pylist()


def test_imported_files_go_by_the_name_mapping(create, tmp_path):
    pq.write_table(rows_of(TABLE), tmp_path / "old.parquet")
    (table := create(rows_of(TABLE))).add_files([f"file://{tmp_path}/old.parquet"])
    table.update_schema().rename_column("x0", "first").commit()
    same_rows(table, TABLE.rename(columns={"x0": "first"}))
    table.transaction().remove_properties("schema.name-mapping.default").commit_transaction()
    with pytest.raises(ScreeningError, match="has no field ids"):
        same_rows(table, TABLE)


@pytest.mark.parametrize(
    ("where", "kept"),
    [("part = 'a'", "part == 'a'"), ("NOT (part IN ('b') OR part > 'b')", "part == 'a'"), ("n >= 200", "n >= 200")],
)
def test_files_that_cannot_match_are_never_opened(create, tmp_path, where, kept):
    (table := create(rows_of(TABLE))).update_spec().add_identity("part").commit()
    for start in (0, 100, 200):
        table.append(rows_of(TABLE[start : start + 100]))
    expected = TABLE.query(kept)
    needless = [
        path
        for path in tmp_path.rglob("*.parquet")
        if not pq.ParquetFile(path).read().to_pandas()["n"].isin(expected["n"]).any()
    ]
    for path in needless:
        path.unlink()
    assert len(needless) == 6
    same_rows(table, expected, where=where)


def test_a_folder_needs_a_version_hint_which_may_lag(create):
    table, folder = create(rows_of(TABLE)), None
    for version, rows in enumerate((TABLE[:100], TABLE[100:]), 1):
        table.append(rows_of(rows))
        metadata = Path(table.metadata_location.removeprefix("file://"))
        folder = metadata.parents[1]
        if version == 1:
            with pytest.raises(ScreeningError, match=f"no version hint.*{metadata.name}"):
                screen(folder, "y", engine="local")
        metadata.with_name(f"v{version}.metadata.json").write_bytes(metadata.read_bytes())
    (folder / "metadata" / "version-hint.text").write_text("1\n")
    assert screen(folder, "y", engine="local").run["sizes"]["rows"] == 300
    with pytest.raises(ScreeningError, match="overlaps"):
        screen(metadata, "y", engine="local", export=folder / "data" / "small")
    next(folder.glob("metadata/*-m0.avro")).unlink()
    with pytest.raises(ScreeningError, match="Cannot read the Iceberg table"):
        screen(folder, "y", engine="local")


def test_compressed_metadata_in_a_folder_with_a_percent_sign(tmp_path):
    catalog = SqlCatalog("test", uri=f"sqlite:///{tmp_path}/catalog.db", warehouse=f"file://{tmp_path}/per%20cent")
    catalog.create_namespace("db")
    (table := catalog.create_table("db.t", rows_of(TABLE).schema)).append(rows_of(TABLE))
    plain = Path(table.metadata_location.removeprefix("file://"))
    (compressed := plain.with_name("v9.metadata.json.gz")).write_bytes(gzip.compress(plain.read_bytes()))
    assert_same_scores(screen(compressed, "y", engine="local"), screen(TABLE, "y"), tolerance=1e-9)


def test_a_condition_on_a_column_of_nanoseconds(create):
    rows = TABLE.assign(at=np.datetime64("2024-01-01", "us") + np.arange(300) * np.timedelta64(1, "h"))
    (table := create(rows_of(rows))).append(rows_of(rows))
    # pyiceberg cannot write format 3, but a table's metadata alone says which type a column has.
    path = Path(table.metadata_location.removeprefix("file://"))
    path.write_text(path.read_text().replace('"type":"timestamp"', '"type":"timestamp_ns"'))
    assert "timestamp_ns" in path.read_text()
    same_rows(table, TABLE[48:], where="at >= '2024-01-03'")
