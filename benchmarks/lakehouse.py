"""This benchmark screens tables as a lakehouse keeps them, on `local[2]`.

Usage: python -m benchmarks.lakehouse [tables] [customers]
"""

from __future__ import annotations

import datetime
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from deltalake import Field, Schema, convert_to_deltalake, write_deltalake
from numpy.testing import assert_allclose
from pyiceberg.catalog.sql import SqlCatalog

from acs_spark import screen
from benchmarks.common import race, record, session

_DAYS = [datetime.date(2024, 1, day) for day in range(1, 21)]


def tables() -> None:
    """Time 100,000 × 1,000 in 20 partition folders as a path, Delta, Iceberg and a frame. All read the same files."""
    spark = session()
    random = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, "plain")
        delta = Path(folder, "delta")
        for day in _DAYS:
            x = random.standard_normal((1000, 5000))  # (features, rows)
            rows = pa.table({f"x{at}": values for at, values in enumerate(x)} | {"y": x[0] + x[1] ** 2})
            for root in (plain, delta):
                (root / f"day={day}").mkdir(parents=True)
            pq.write_table(rows, plain / f"day={day}" / "0.parquet", use_dictionary=False)
            (delta / f"day={day}" / "0.parquet").hardlink_to(plain / f"day={day}" / "0.parquet")
        convert_to_deltalake(delta, partition_by=Schema([Field("day", "date")]), partition_strategy="hive")
        catalog = SqlCatalog("benchmark", uri=f"sqlite:///{folder}/catalog.db", warehouse=f"file://{folder}")
        catalog.create_namespace("db")
        iceberg = catalog.create_table("db.t", rows.schema)
        iceberg.add_files(sorted(map(str, plain.rglob("*.parquet"))))
        frame = spark.read.parquet(str(plain))
        sources = {"path": plain, "Delta": delta, "Iceberg": iceberg.metadata_location, "frame": frame}
        runners = {name: partial(screen, source, "y", top_k=10) for name, source in sources.items()}
        runners["path, 10 days"] = partial(screen, plain / "day=2024-01-1?", "y", top_k=10)
        where = "day BETWEEN '2024-01-10' AND '2024-01-19'"
        runners["frame, 10 days"] = lambda: screen(frame.where(where), "y", top_k=10)  # type: ignore[assignment]
        runners["Delta, 10 days"] = partial(screen, delta, "y", where=where, top_k=10)
        seconds, answers = race(runners, 3)
    for name in runners:
        if name.startswith("path"):
            continue
        peer = "path, 10 days" if "days" in name else "path"
        assert_allclose(answers[name].scores["score"], answers[peer].scores["score"], atol=1e-12)
        record(f"{name} vs {peer}", ours=seconds[name], peer=seconds[peer], times_as_long=seconds[name] / seconds[peer])


def customers() -> None:
    """Time one command on 2,000,000 rows of 100,000 customers in Delta, with 50 features in a struct.

    The peer first filters, flattens and joins the rows in Spark.
    """
    spark = session()
    random = np.random.default_rng(0)
    traits = random.standard_normal(100_000)
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame({"customer": np.arange(len(traits)), "y": traits}).to_parquet(f"{folder}/labels.parquet")
        for day in _DAYS:
            who = random.integers(0, len(traits), 100_000)  # (rows,)
            x = random.standard_normal((50, 100_000))  # (features, rows)
            x[0] += traits[who] ** 2 / 10
            user = pa.StructArray.from_arrays(list(x), [f"x{at}" for at in range(len(x))])
            rows = pa.table({"customer": who, "user": user, "day": pa.repeat(day, len(who))})
            write_deltalake(f"{folder}/events", rows, partition_by="day", mode="append")
        where = "day > '2024-01-05' AND user.x1 > -1"
        options: dict[str, Any] = {"groups": "customer", "top_k": 5}

        def prepared_in_spark() -> Any:
            events = spark.read.parquet(f"{folder}/events").where(where).select("customer", "user.*")
            joined = events.join(spark.read.parquet(f"{folder}/labels.parquet"), "customer")
            joined.write.mode("overwrite").parquet(f"{folder}/prepared")
            return screen(f"{folder}/prepared", "y", **options)

        ours = partial(
            screen,
            f"{folder}/events",
            "y",
            where=where,
            expand="user",
            label_file=f"{folder}/labels.parquet",
            **options,
        )
        seconds, answers = race({"ours": ours, "peer": prepared_in_spark}, 3)
    assert_allclose(answers["ours"].scores["score"], answers["peer"].scores["score"], atol=1e-9)
    record("one command vs preparing the table in Spark", **seconds, times_as_long=seconds["ours"] / seconds["peer"])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or ("tables", "customers"):
        {"tables": tables, "customers": customers}[name]()
