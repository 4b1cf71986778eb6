"""Delta tables that the deltalake package writes. tests/integration has those that only Spark can."""

import datetime
import json
import os
import sys
import time

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake
from tables import ROOT, assert_same_scores, nested_table, run, signal_table

from acs_spark import ScreeningError, load, screen
from acs_spark.passes import scoring_pass

TABLE = signal_table(300, 4).assign(part=np.resize(["a b", "c%20/é", None], 300), n=np.arange(300))


def local(path, **options):
    return screen(path, "y", engine="local", **options)


def same_rows(result, table, **options):
    """One segment, so the order of the rows is of no account."""
    assert_same_scores(result, screen(table[[*result.scores["feature"], "y"]], "y", **options), tolerance=1e-9)
    assert set(table) - {"y", "part"} <= set(result.scores["feature"])


def test_versions_times_partitions_and_added_columns(tmp_path):
    write_deltalake(tmp_path, TABLE[:200], partition_by="part")
    time.sleep(0.01)
    between = datetime.datetime.now(datetime.timezone.utc)
    later = TABLE[200:].assign(added=TABLE["y"][200:] ** 2).reset_index(drop=True)
    write_deltalake(tmp_path, later, mode="append", schema_mode="merge")
    DeltaTable(tmp_path).delete("x0 > 1")
    result = local(tmp_path, categorical="part")
    same_rows(result, pd.concat([TABLE[:200], later]).query("x0 <= 1"), categorical="part")
    assert (result.run["input"]["format"], result.run["input"]["version"], result.run["plan"]["route"]) == (
        "delta",
        2,
        "columns",
    )
    for as_of in (0, "0", between):
        same_rows(old := local(tmp_path, as_of=as_of, format="delta"), TABLE[:200])
        assert old.run["input"]["version"] == 0
    assert result.transform(tmp_path).shape == (result.run["sizes"]["rows"], len(result.retained_features))


def test_a_writer_at_work_changes_nothing(tmp_path, monkeypatch):
    write_deltalake(tmp_path, TABLE)
    score = scoring_pass._score_labels

    def after_a_write(*arguments):
        write_deltalake(tmp_path, TABLE[::2].reset_index(drop=True), mode="overwrite")
        return score(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(scoring_pass, "_score_labels", after_a_write)
        result = local(tmp_path)
    same_rows(result, TABLE)
    assert (result.run["input"]["version"], DeltaTable(tmp_path).version()) == (0, 1)


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ("part = 'a b'", "part == 'a b'"),
        ("part IS NULL", "part.isna()"),
        ("NOT n >= 100 AND x0 > 0", "n < 100 and x0 > 0"),
        ("n IN (250, 251, 252, 253, 254, 255) OR n > 270", "250 <= n <= 255 or n > 270"),
    ],
)
def test_files_that_cannot_match_are_never_opened(tmp_path, where, kept):
    for start in (0, 100, 200):
        write_deltalake(tmp_path, TABLE[start : start + 100].reset_index(drop=True), partition_by="part", mode="append")
    expected = TABLE.query(kept)
    needless = [
        path for path in tmp_path.glob("part=*/*.parquet") if not pd.read_parquet(path)["n"].isin(expected["n"]).any()
    ]
    for path in needless:
        path.unlink()
    assert len(needless) == 6
    same_rows(local(tmp_path, where=where), expected)


@pytest.mark.slow
def test_one_command_on_both_engines(tmp_path):
    nested, flat = nested_table()
    customer = np.arange(240) % 60
    write_deltalake(
        tmp_path / "events", nested.drop_columns("y").append_column("customer", [customer]), partition_by="day"
    )
    DeltaTable(tmp_path / "events").delete("x > 0")
    labels = pd.DataFrame({"customer": range(58), "churn": flat["y"].groupby(customer).mean()[:58]})
    labels.to_csv(tmp_path / "labels.csv", index=False)
    flags = [
        "--input",
        tmp_path / "events",
        "--as-of",
        0,
        "--where",
        "day > '2022-01-08' AND x < 2",
        "--expand",
        "auto",
    ]
    flags += ["--label", "churn", "--label-file", tmp_path / "labels.csv", "--groups", "customer", "--top-k", 3]
    for engine, program in (
        ("local", ["acs-screen"]),
        ("spark", ["spark-submit", "--master", "local[2]", ROOT / "jobs" / "screen.py"]),
    ):
        run(
            *program,
            *flags,
            "--engine",
            engine,
            "--output",
            tmp_path / engine,
            "--export",
            tmp_path / f"{engine}.parquet",
            "--keep",
            "customer",
        )
    rows = flat.drop(columns="y").assign(customer=customer).query("day > 19_000 and x < 2").merge(labels, how="left")
    result = load(tmp_path / "local")
    assert_same_scores(result, screen(rows, "churn", groups="customer"), tolerance=1e-9)
    assert_same_scores(result, load(tmp_path / "spark"))
    exported = pq.read_table(tmp_path / "local.parquet")
    assert exported.equals(pq.read_table(tmp_path / "spark.parquet"))
    names = [*result.retained_features, "churn", "customer"]
    pd.testing.assert_frame_equal(
        *(side.astype(float).sort_values(names, ignore_index=True) for side in (exported.to_pandas(), rows[names]))
    )


def test_a_link_to_the_table(tmp_path):
    write_deltalake(tmp_path / "a table", TABLE, partition_by="part")
    (tmp_path / "link").symlink_to("a table")
    same_rows(local(tmp_path / "link"), TABLE)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"as_of": 5}, "no version 5: its latest is 0"),
        ({"as_of": "2001-01-01"}, "no version as early as 2001-01-01. Its history starts at"),
        ({"as_of": "yesterday"}, "neither a version"),
        ({"where": "part = 'z'"}, "No row of the input meets"),
        ({"where": "abs(n) > 1"}, "Here it can compare"),
        ({"format": "parquet"}, "stale files"),
    ],
)
def test_what_is_refused(tmp_path, options, message):
    write_deltalake(tmp_path, TABLE, partition_by="part")
    with pytest.raises(ScreeningError, match=message):
        local(tmp_path, **options)


def test_only_a_table_has_versions(tmp_path):
    TABLE.to_parquet(tmp_path / "t.parquet")
    for source in (TABLE, tmp_path / "t.parquet"):
        with pytest.raises(ScreeningError, match="--as-of picks a version"):
            local(source, as_of=0)


def test_an_unknown_reader_feature_is_refused_by_name(spark, tmp_path):
    write_deltalake(tmp_path, TABLE)
    features = {"readerFeatures": ["rowSecrets"], "writerFeatures": ["rowSecrets"]}
    commit = {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}}
    (tmp_path / "_delta_log" / f"{1:020}.json").write_text(json.dumps(commit))
    for engine, remedy in (("local", "Leave out --engine local"), ("spark", "--packages")):
        with pytest.raises(ScreeningError, match=f"rowSecrets.*{remedy}"):
            screen(tmp_path, "y", engine=engine)


def test_a_missing_package_or_file_is_named(tmp_path, monkeypatch):
    write_deltalake(tmp_path, TABLE, partition_by="part")
    max(tmp_path.glob("part=*/*.parquet")).unlink()
    with pytest.raises(ScreeningError, match=r"Cannot read .*part="):
        local(tmp_path)
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(ScreeningError, match=r"pip install 'acs-spark\[delta\]'"):
        local(tmp_path)


def edit_commit(table, version, change):
    """`change` takes each action of the commit, and returns the one to write, or None."""
    path = table / "_delta_log" / f"{version:020}.json"
    actions = (change(json.loads(line)) for line in path.read_text().splitlines())
    path.write_text("".join(json.dumps(action) + "\n" for action in actions if action))
    return path


def test_a_time_is_read_by_the_clock_of_spark_s_connector(tmp_path):
    for version in range(3):
        write_deltalake(tmp_path, TABLE[100 * version :][:100].reset_index(drop=True), mode="append")
    for version in range(3):
        path = edit_commit(
            tmp_path, version, lambda action, at=version: None if at == 1 and "commitInfo" in action else action
        )
        os.utime(path, (0, datetime.datetime(2024, 1, 1 + 2 * version, tzinfo=datetime.timezone.utc).timestamp()))
    for day, version in ((2, 0), (4, 1), (6, 2)):
        result = local(tmp_path, as_of=f"2024-01-0{day} 00:00:00Z")
        assert (result.run["input"]["version"], result.run["sizes"]["rows"]) == (version, 100 + 100 * version)
        assert "modification times" in result.run["input"]["as_of_clock"]
        assert "the clock that Spark uses" in result.warnings[0]


@pytest.mark.parametrize(("suffix", "rows"), [("", 200), ("Z", 100)])
@pytest.mark.parametrize("has_checkpoint", [False, True])
def test_a_partition_s_time_with_no_zone_is_in_the_session_s(tmp_path, monkeypatch, suffix, rows, has_checkpoint):
    def respelled(action):
        if "add" in action:
            values = action["add"]["partitionValues"]
            values["at"] = f"{values['at'][:10]}{'T' if suffix else ' '}{values['at'][11:19]}{suffix}"
        return action

    hours = pd.to_datetime(np.resize(["2024-01-01 06:00", "2024-01-01 12:00", "2024-01-01 18:00"], 300), utc=True)
    write_deltalake(tmp_path, TABLE.assign(at=hours), partition_by="at")
    commit = edit_commit(tmp_path, 0, respelled)
    if has_checkpoint:
        DeltaTable(tmp_path).create_checkpoint()
        commit.unlink()
    monkeypatch.setenv("TZ", "America/New_York")
    assert local(tmp_path, where="at >= '2024-01-01 12:00:00'").run["sizes"]["rows"] == rows


def test_a_fixed_length_column_is_refused_and_never_ruled_out_by_its_bounds(tmp_path):
    field = pa.field("s", pa.string(), metadata={"__CHAR_VARCHAR_TYPE_STRING": "char(4)"})
    write_deltalake(tmp_path, pa.table(TABLE).append_column(field, [["ab  "] * 300]))
    with pytest.raises(ScreeningError, match=r"has the type char\(4\)"):
        local(tmp_path, where="s = 'ab'")


def test_shredded_variants_and_a_percent_sign_in_the_folder_s_name(tmp_path):
    def with_features(action):
        features = ["variantType-preview", "variantShredding-preview"]
        protocol = {
            "minReaderVersion": 3,
            "minWriterVersion": 7,
            "readerFeatures": features,
            "writerFeatures": features,
        }
        return {"protocol": protocol} if "protocol" in action else action

    write_deltalake(tmp_path / "t", TABLE, partition_by="part")
    same_rows(local(folder := (tmp_path / "t").rename(tmp_path / "per%20cent é")), TABLE)
    edit_commit(folder, 0, with_features)
    same_rows(local(folder), TABLE)
