"""Parquet files: their types, layouts and faults."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from tables import PAPER, assert_same_scores, signal_table, write_parts

from acs_spark import ScreeningError, screen

TABLE = signal_table(60, 3)
VALUES = [3, 0, 1, None, 7, 2, 2, 5]
Y = [1.0, 0, 2, 5, 9, 4, 1, 3]


def local(path, label="y", **options):
    return screen(path, label, engine="local", **options)


@pytest.mark.parametrize(
    "column",
    [
        *(pa.array(VALUES, kind) for kind in ("int8", "uint8", "int16", "uint32", "uint64", "float32")),
        pa.array(np.array(VALUES, float).astype(np.float16), from_pandas=True),
        pa.array([None if value is None else Decimal(value) for value in VALUES], pa.decimal256(40, 3)),
        pa.chunked_array([VALUES[:3], VALUES[3:]]),
    ],
    ids=lambda column: str(column.type),
)
def test_every_numeric_type(column, tmp_path):
    expected = screen(pd.DataFrame({"x": np.array(VALUES, float)}), Y, measure=PAPER)
    table = pa.table({"x": column, "y": Y})
    pq.write_table(table, tmp_path / "t.parquet")
    for data in (table, table.to_pandas(), table.to_pandas(types_mapper=pd.ArrowDtype), tmp_path / "t.parquet"):
        assert_same_scores(local(data, measure=PAPER), expected)


def test_wide_parquet_with_nulls_and_row_groups(tmp_path):
    table = signal_table(50, 40).mask(lambda values: values.abs() < 0.1)
    table[:30].to_parquet(tmp_path / "a.parquet", row_group_size=8)
    table[30:].to_parquet(tmp_path / "b.parquet")
    assert_same_scores(local(tmp_path, segments=2), screen(table, "y", segments=2))


def test_files_may_differ_in_width_of_type_and_carry_an_index_or_nested_columns(tmp_path):
    table = TABLE.round().assign(nested=[{"a": 1, "b": [2]}] * 60).iloc[::-1, ::-1]
    table.iloc[[0, 2, 1, *range(3, 30)]].to_parquet(tmp_path / "a.parquet")
    table[30:].astype({"x0": "int8"}).to_parquet(tmp_path / "b.parquet")
    assert_same_scores(local(tmp_path), screen(table, "y"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.astype({"x1": str}), "'x1' is of the kind text"),
        (lambda t: t.drop(columns="x2"), "lacks 'x2'"),
        (lambda t: t.assign(z=1), "adds 'z'"),
    ],
)
def test_conflicting_schemas_name_the_file(tmp_path, change, message):
    TABLE.to_parquet(tmp_path / "a.parquet")
    change(TABLE).to_parquet(tmp_path / "b.parquet")
    with pytest.raises(ScreeningError, match=rf"b\.parquet.*{message}"):
        local(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["local", "spark"])
@pytest.mark.parametrize(
    "damage",
    [lambda data: data[:-20], lambda data: b"", lambda data: data[:4] + b"\xff" * 60 + data[64:]],
    ids=["cut", "empty", "page"],
)
def test_a_corrupt_file_is_named_even_inside_a_task(spark, tmp_path, engine, damage):
    folder = write_parts(TABLE, tmp_path / "in", [20, 40])
    (folder / "2.parquet").write_bytes(damage((folder / "2.parquet").read_bytes()))
    with pytest.raises(ScreeningError, match=r"^Cannot read \S*2\.parquet") as caught:
        screen(folder, "y", engine=engine)
    assert "Traceback" not in str(caught.value)


def test_a_column_that_is_empty_in_the_first_file_takes_its_kind_from_the_others(tmp_path):
    table = TABLE.assign(y=["no", "yes"] * 30, note="text")
    table.assign(y=None, note=None, x0=None).to_parquet(tmp_path / "a.parquet")
    table.to_parquet(tmp_path / "b.parquet")
    assert_same_scores(local(tmp_path), screen(table, "y"))


def test_a_dictionary_of_floats_is_numbers():
    column = pa.array(VALUES, pa.float64())
    assert_same_scores(
        *(screen(pa.table({"x": own}), Y, measure=PAPER) for own in (column, column.dictionary_encode()))
    )
