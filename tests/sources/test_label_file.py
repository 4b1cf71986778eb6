"""A label table that many rows match, against a join in pandas."""

import datetime
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake
from tables import assert_same_scores, signal_table, sources_of

from acs_spark import ScreeningError, screen
from acs_spark.sources.label_file import choosing, reading

RANDOM = np.random.default_rng(0)
MONTHS = [datetime.date(2024, month, 1) for month in (1, 2, 3)]
ROWS = (
    signal_table(400, 5)
    .drop(columns="y")
    .assign(customer=RANDOM.integers(0, 44, 400), month=RANDOM.choice(MONTHS, 400))
)
CUSTOMERS = pd.DataFrame(
    {"customer": np.arange(4, 46), "y": RANDOM.normal(size=42), "region": np.resize(["eu", "us"], 42)}
)
BY_MONTH = CUSTOMERS.merge(pd.DataFrame({"month": MONTHS}), how="cross").assign(y=RANDOM.normal(size=126))


def expected(labels, keys, **options):
    return screen(ROWS.merge(labels, how="left", on=keys), "y", features="x?", **options)


def test_two_keys_in_every_source(spark, tmp_path):
    BY_MONTH.assign(month=pd.to_datetime(BY_MONTH["month"]), customer=BY_MONTH["customer"] * 1.0).to_parquet(
        tmp_path / "labels.parquet"
    )
    options = {"label_file": tmp_path / "labels.parquet", "id": "customer,month", "groups": "customer", "segments": 2}
    joined = expected(BY_MONTH, ["customer", "month"], groups="customer", segments=2)
    for source, engine in [(ROWS, {}), (ROWS.set_index(["customer", "month"]), {}), *sources_of(ROWS, tmp_path, spark)]:
        assert_same_scores(result := screen(source, "y", **options, **engine), joined, tolerance=1e-9)
        assert result.run["input"]["label_file"]["key"] == ["customer", "month"]
        assert not any("--groups" in note for note in result.warnings)


def test_the_label_table_can_be_any_table(spark, tmp_path):
    write_deltalake(tmp_path / "delta", CUSTOMERS)
    ROWS.to_parquet(tmp_path / "rows.parquet")
    (frame := spark.createDataFrame(CUSTOMERS)).createOrReplaceTempView("customers")
    for table in (tmp_path / "delta", CUSTOMERS, CUSTOMERS.set_index("customer"), pl.from_pandas(CUSTOMERS), frame):
        assert_same_scores(screen(ROWS, "y", label_file=table), expected(CUSTOMERS, "customer"))
    assert_same_scores(screen(tmp_path / "rows.parquet", "y", label_file="customers"), expected(CUSTOMERS, "customer"))


def test_it_counts_unmatched_rows_and_points_to_groups():
    result, lost = screen(ROWS, "y", label_file=CUSTOMERS), (ROWS["customer"] < 4).sum()
    assert result.run["sizes"]["rows_dropped"] == lost
    assert f"lacks the keys of {lost} rows, which are left out: '0', '1', '2', '3'." in result.warnings[0]
    assert "The input lacks 2 keys of the --label-file: '44', '45'." in result.warnings[1]
    assert "--groups customer" in result.warnings[2]


@pytest.mark.slow
def test_a_condition_on_both_tables(spark, tmp_path):
    joined = ROWS.merge(CUSTOMERS, on="customer").query("x0 > -1 and (region == 'eu' or x1 > 1)")
    where = "x0 > -1 AND (region = 'eu' OR x1 > 1)"
    for source, options in [(ROWS, {}), *sources_of(ROWS, tmp_path, spark)]:
        result = screen(source, "y", label_file=CUSTOMERS, where=where, **options)
        assert_same_scores(result, screen(joined, "y", features="x?"), tolerance=1e-9)


def test_keys_that_lost_their_zeros_match_in_each_column():
    rows = ROWS.assign(customer=ROWS["customer"].map("{:03}".format), month=[day.month for day in ROWS["month"]])
    labels = BY_MONTH.assign(month=[day.month for day in BY_MONTH["month"]])
    result = screen(rows, "y", label_file=labels, id=["month", "customer"])
    assert_same_scores(result, expected(BY_MONTH, ["customer", "month"]))


@pytest.mark.parametrize(
    ("labels", "key", "message"),
    [
        (BY_MONTH, "customer", "'customer' of the --label-file repeats '4', .* more of the key's columns"),
        (pd.concat([BY_MONTH, BY_MONTH[:1]]), "customer,month", r"repeats \('4', '2024-01-01'\)"),
        (BY_MONTH, None, "share the columns 'customer', 'month'"),
        (CUSTOMERS, "customer,month", "'month' is not in"),
        (CUSTOMERS.eval("customer = customer + 100"), "customer", "No sample of the input"),
    ],
)
def test_what_is_refused(labels, key, message):
    with pytest.raises(ScreeningError, match=message):
        screen(ROWS, "y", label_file=labels.reset_index(drop=True), id=key)


@pytest.mark.slow
def test_frames_that_a_shuffle_makes(spark, tmp_path):
    labels = spark.createDataFrame(CUSTOMERS).groupBy("customer").agg({"y": "max"}).toDF("customer", "y")
    rows = spark.createDataFrame(ROWS.assign(note="a")).repartition(3)
    result = screen(rows, "y", label_file=labels, export=tmp_path / "small", keep="customer,month")
    assert_same_scores(result, expected(CUSTOMERS, "customer"), tolerance=1e-9)
    assert_same_scores(screen(rows, "x0", features="x?"), screen(ROWS, "x0", features="x?"), tolerance=1e-9)
    found = pd.read_parquet(tmp_path / "small").merge(CUSTOMERS, on="customer")
    assert found["y_x"].tolist() == found["y_y"].tolist()


PEOPLE = signal_table(60, 3)
NUMBERS = [1000 * at for at in range(1, 61)]
UUIDS = [uuid.UUID(int=0xABCDEF * number) for number in NUMBERS]
HOURS = pd.date_range("2024-01-01", periods=60, freq="h", tz="UTC")


@pytest.mark.parametrize(
    ("stored", "spelled"),
    [
        (NUMBERS, [f"{number // 1000}e3" for number in NUMBERS]),
        (NUMBERS, [f"{number:.1e}" if number % 3000 else f"+{number}.0" for number in NUMBERS]),
        ([Decimal(number).scaleb(-4) for number in NUMBERS], [number / 10_000 for number in NUMBERS]),
        (pa.array([each.bytes for each in UUIDS], pa.uuid()), UUIDS),
        (pa.array([each.bytes for each in UUIDS], pa.binary(16)), [each.hex.upper() for each in UUIDS]),
        (HOURS, [hour.isoformat() for hour in HOURS.tz_convert("Asia/Kolkata")]),
    ],
    ids=["3e3", "mixed spellings", "decimals", "UUID", "UUID in capitals", "zones"],
)
def test_keys_match_by_their_value(tmp_path, stored, spelled):
    table = pa.table(dict(PEOPLE.drop(columns="y")) | {"id": stored})
    pq.write_table(table, tmp_path / "t.parquet")
    PEOPLE[["y"]].assign(id=spelled)[::-1].to_csv(tmp_path / "labels.csv", index=False)
    for source in (table, tmp_path / "t.parquet"):
        assert_same_scores(screen(source, "y", label_file=tmp_path / "labels.csv", engine="local"), screen(PEOPLE, "y"))


def test_codes_that_differ_by_a_zero_stay_apart_and_the_lost_row_is_counted():
    codes = [f"{at}.1" for at in range(58)] + ["0.10", "99.10"]
    labels = pd.DataFrame({"id": [*codes[:58], "98.10", "99.1"], "y": PEOPLE["y"]})
    result = screen(PEOPLE.drop(columns="y").assign(id=codes), "y", label_file=labels)
    assert "lacks 2 samples: '0.10', '99.10'" in result.warnings[0]


@pytest.mark.parametrize("option", ["groups", "segment_by"])
def test_groups_and_sites_go_by_their_value_in_every_file(tmp_path, option):
    table = signal_table(400, 3).assign(who=np.arange(400) % 20 * 1000)
    table[:200].to_csv(tmp_path / "0.csv", index=False)
    table[200:].assign(who=table["who"].map("{:.1e}".format)).to_csv(tmp_path / "1.csv", index=False)
    result = screen(tmp_path, "y", engine="local", **{option: "who"})
    assert_same_scores(result, screen(table, "y", **{option: "who"}), tolerance=1e-9)


def test_rows_that_a_condition_removes_are_not_said_to_be_lacking():
    labels = CUSTOMERS[:40]
    assert not any(
        "input lacks" in note for note in screen(ROWS, "y", label_file=labels, where="customer < 20").warnings
    )


@pytest.mark.slow
def test_of_a_long_label_table_only_the_input_s_keys_are_held(spark, tmp_path, monkeypatch):
    labels = pd.DataFrame({"customer": np.arange(4, 5004), "y": np.random.default_rng(1).normal(size=5000)})
    labels.to_csv(tmp_path / "labels.csv", index=False)
    held, unique_keys = [], choosing._unique_keys
    monkeypatch.setattr(reading, "LONG_ROWS", 1000)
    monkeypatch.setattr(choosing, "_unique_keys", lambda *given: held.append(unique_keys(*given)) or held[-1])
    frame = spark.createDataFrame(ROWS).repartition(2)
    for source, table in [(ROWS, labels), (ROWS, tmp_path / "labels.csv"), (frame, spark.createDataFrame(labels))]:
        result = screen(source, "y", label_file=table)
        assert_same_scores(result, expected(labels, "customer"), tolerance=1e-9)
        assert "The input lacks 4,960 keys of the --label-file." in result.warnings
    assert list(map(len, held)) == [40] * 3


def test_advice_to_give_groups_says_what_else_must_change():
    note = screen(ROWS, "y", label_file=CUSTOMERS, auxiliary=5).warnings[2]
    assert "--groups customer" in note and note.endswith("Use --fdr.")
    assert screen(ROWS, "y", label_file=CUSTOMERS, groups="customer", fdr=0.1, categorical="customer").run["groups"]
