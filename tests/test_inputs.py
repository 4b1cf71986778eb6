"""Parquet layouts, types, labels, names and refusals."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import sparse
from tables import PAPER, assert_same_scores, signal_table, write_parts

from acs_spark import ScreeningError, ScreeningWarning, blocks, limits, screen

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
        pa.array(VALUES).dictionary_encode(),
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


@pytest.mark.parametrize(
    "convert",
    [
        np.ascontiguousarray, np.asfortranarray, np.matrix, sparse.coo_array, sparse.csc_matrix,
        *(lambda x, kind=kind: x.astype(kind, order="C") for kind in ("float32", "float16", "uint8", ">f8", object)),
        lambda x: np.repeat(x, 2, axis=1)[:, ::2],
        lambda x: np.ma.masked_array(x),
        lambda x: pd.DataFrame(x).astype(pd.SparseDtype(float, 0)),
        lambda x: pd.DataFrame(x).astype("category"),
        lambda x: pd.DataFrame({"features": list(x)}),
    ],
)  # fmt: skip
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_every_kind_of_matrix(convert):
    x, y = np.random.default_rng(0).poisson(1, (30, 4)).astype(float), np.arange(30) % 7
    assert_same_scores(screen(convert(x), y, segments=2), screen(pd.DataFrame(x), y, segments=2), names=False)


def test_sparse_data_is_made_dense_one_tile_at_a_time(monkeypatch):
    sizes, dense = [], blocks.Sparse.dense
    monkeypatch.setattr(blocks.Sparse, "dense", lambda *given: sizes.append((tile := dense(*given)).size) or tile)
    screen(sparse.eye(3000, 2000, format="csr"), np.arange(3000), measure="pearson")
    assert sum(sizes) == 3000 * 2000
    assert max(sizes) <= 2**19


def test_folders_globs_and_hive_partitions(tmp_path):
    table = TABLE.assign(y=np.where(TABLE["y"] > 1, "a/b", "c"), year=2020 + np.arange(60) % 3)
    table.to_parquet(tmp_path / "hive", partition_cols=["y", "year"])
    (tmp_path / "hive" / "_SUCCESS").touch()
    expected = screen(table, "y")
    for path in ("hive", "hive/*/*/*.parquet", "hive/y=*", "hive/**/*.parquet"):
        assert_same_scores(local(tmp_path / path), expected)
    assert_same_scores(local(f"file://{tmp_path}/hive", segment_by="year"), screen(table, "y", segment_by="year"))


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


def test_a_delta_folder_is_never_read_as_parquet(spark, tmp_path):
    TABLE.assign(part=1).to_parquet(tmp_path, partition_cols=["part"])
    (tmp_path / "_delta_log").mkdir()
    for path in (tmp_path, tmp_path / "part=1", tmp_path / "*" / "*.parquet"):
        for options in ({"engine": "local"}, {"format": "parquet"}, {}):
            with pytest.raises(ScreeningError, match="Delta"):
                screen(path, "y", **options)


def test_names_match_loosely_when_that_is_unambiguous():
    table = TABLE.rename(columns={"y": " Critical_Temp", "x0": "Mass"})
    assert screen(table, "critical_temp", features=["mass "]).retained_features == ["Mass"]
    with pytest.raises(ScreeningError, match="Did you mean ' Critical_Temp'"):
        screen(table, "critcal_temp")
    with pytest.raises(ScreeningError, match="could mean any of 'Mass', 'MASS'"):
        screen(table.assign(MASS=1), "mass")


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"features": "x*"}, ["x[1]", "x1", "x2"]),
        ({"features": "x[1]"}, ["x[1]"]),
        ({"features": "a,b"}, ["a,b"]),
        ({"features": "x2,x1"}, ["x1", "x2"]),
        ({"features": ["x1", "a*"], "exclude": "x*"}, ["x1", "a,b"]),
        ({"features": "*", "exclude": ["x?"]}, ["x[1]", "a,b"]),
    ],
)
def test_an_exact_name_wins_over_a_pattern(options, expected):
    table = signal_table(20, 4).set_axis(["x[1]", "x1", "x2", "a,b", "y"], axis=1)
    scores = screen(table, "y", **options).scores
    assert scores["feature"].tolist() == expected
    assert scores["feature_index"].tolist() == list(range(len(expected)))


def test_skipped_columns_and_dropped_rows_are_reported():
    table = TABLE.assign(name="a", y=TABLE["y"].mask(TABLE.index < 3).mask(TABLE.index == 9, np.inf))
    with pytest.warns(ScreeningWarning) as caught:
        result = screen(table, "y", segments=3)
    expected = [
        "Skipped 1 non-numeric column: 'name'.",
        "Dropped 4 rows with no label, 1 of them with an infinite one.",
    ]
    assert [str(warning.message) for warning in caught] == result.warnings == expected
    assert_same_scores(result, screen(TABLE.drop([0, 1, 2, 9]), "y", segments=3))


def test_null_values_apply_to_numbers_in_any_format():
    table = TABLE.astype("float32").mask(TABLE.abs() < 0.2)
    assert_same_scores(screen(table.fillna(-999.9), "y", null_values=-999.9), screen(table, "y"))


CLASSES = TABLE.assign(y=list("abc") * 20)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (TABLE[:0], {}, "input is empty"),
        (TABLE.assign(y=np.nan), {}, "missing in all 60 rows"),
        (TABLE[["y"]].assign(name="a"), {}, "no numeric feature.*'name'"),
        (TABLE.assign(name="a"), {"features": "name"}, "not numeric"),
        (TABLE.assign(x0=[1.5] * 59 + ["oops"]), {}, "'x0' is mostly numeric but holds 'oops'"),
        (TABLE, {"exclude": "z*"}, "'z\\*' is not in the input"),
        (TABLE, {"segments": 21}, "Use --segments 20 or fewer"),
        (TABLE, {"segment_by": "x0"}, "more than the rows allow"),
        (TABLE, {"measure": "mv"}, "different in nearly every row"),
        (CLASSES, {"measure": "kendall,dcor"}, "3 classes.*kendall cannot use.*dcor or mv"),
        (TABLE, {"measure": "dcorr"}, "Did you mean 'dcor'"),
        (TABLE, {"topk": 3}, "Did you mean 'top_k'"),
        (TABLE, {"top_k": 0, "fdr": 2, "method": "x"}, "(?s)at least 1.*one of 'acs'.*at most 1"),
        (TABLE, {"top_k": 3, "threshold": 0.1}, "at most one selection rule"),
        (TABLE, {"segments": 2.5}, "whole number"),
        (TABLE, {"threshold": float("nan")}, "must be a number"),
        (TABLE, {"repeats": 10**9}, "limit of 1,000"),
        (TABLE, {"segments": 10**12}, "limit of 1,000,000"),
        (TABLE, {"partitioning": "stored", "repeats": 2}, "needs random partitions"),
        (TABLE, {"delimiter": ";"}, "text files only"),
        (sparse.csr_matrix((60, 10**10)), {}, "past the limit"),
        ([[1, 2]], {}, "Cannot screen a list"),
    ],
)
def test_mistakes_name_their_cause(data, options, message):
    with pytest.raises(ScreeningError, match=message):
        screen(data, "y", **options)


def test_a_label_must_line_up_with_the_rows():
    with pytest.raises(ScreeningError, match="has 60 rows"):
        screen(TABLE.to_numpy(), np.arange(59))
    with pytest.raises(ScreeningError, match="index differs"):
        screen(TABLE.drop(columns="y"), TABLE["y"].sort_values())


def test_limits_on_segment_rows_and_classes(monkeypatch):
    monkeypatch.setattr(limits, "SEGMENT_ROWS", 25)
    with pytest.raises(ScreeningError, match="--segments 3 or more"):
        screen(TABLE, "y")
    monkeypatch.setattr(limits, "CLASSES", 2)
    with pytest.raises(ScreeningError, match="limit of 2 classes"):
        screen(CLASSES, "y")
