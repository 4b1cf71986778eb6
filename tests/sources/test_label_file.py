"""A label table that many rows match, against a join in pandas."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from deltalake import write_deltalake
from tables import assert_same_scores, signal_table, sources_of

from acs_spark import ScreeningError, screen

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


def test_frames_that_a_shuffle_makes(spark, tmp_path):
    labels = spark.createDataFrame(CUSTOMERS).groupBy("customer").agg({"y": "max"}).toDF("customer", "y")
    rows = spark.createDataFrame(ROWS.assign(note="a")).repartition(3)
    result = screen(rows, "y", label_file=labels, export=tmp_path / "small", keep="customer,month")
    assert_same_scores(result, expected(CUSTOMERS, "customer"), tolerance=1e-9)
    assert_same_scores(screen(rows, "x0", features="x?"), screen(ROWS, "x0", features="x?"), tolerance=1e-9)
    found = pd.read_parquet(tmp_path / "small").merge(CUSTOMERS, on="customer")
    assert found["y_x"].tolist() == found["y_y"].tolist()
