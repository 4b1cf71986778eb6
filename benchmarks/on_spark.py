"""python -m benchmarks.on_spark [submit] [warm] [frames]: on `local[2]`, against MLlib and against pyarrow."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import pyarrow.parquet as pq
from pyspark.sql import SparkSession

from acs_spark import ScreeningResult, load, screen
from benchmarks import mllib
from benchmarks.common import MEASURES, ROOT, SUBMIT, compare, race, screen_job, table


def _check_agreement(result: ScreeningResult, selected: list[int]) -> None:
    pearson = result.scores.query("measure == 'pearson' and retained")
    assert pearson["feature_index"].tolist() == selected


def _timed(command: list[str], **variables: str) -> tuple[float, str]:
    start = time.perf_counter()
    output = subprocess.run(command, check=True, capture_output=True, text=True, env={**os.environ, **variables}).stdout
    return time.perf_counter() - start, output


def _session() -> Any:
    settings = {"spark.ui.enabled": "false", "spark.ui.showConsoleProgress": "false", "spark.log.level": "OFF"}
    return SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()


def submit() -> None:
    """Whole commands. Ours has Spark's default memory, and starts with no compiled kernel."""
    with table(10_000, 10_000) as path:
        job, cache = screen_job(path, path.with_name("out")), str(path.with_name("cache"))
        cold, cached = (_timed(job, NUMBA_CACHE_DIR=cache)[0] for _ in range(2))
        print(f"ours: {cold:.1f} s, then {cached:.1f} s", flush=True)
        peer, output = _timed([*SUBMIT, "--driver-memory", "8g", str(ROOT / "benchmarks" / "mllib.py"), str(path)])
        _check_agreement(load(path.with_name("out")), json.loads(output.splitlines()[-1]))
    compare("spark-submit, first run vs MLlib", cold, peer, unit="s")
    compare("spark-submit, kernels cached vs MLlib", cached, peer, unit="s")


def warm() -> None:
    context = _session().sparkContext
    with table(10_000, 10_000) as path:
        files = sorted(map(str, path.glob("*.parquet")))

        def read(file: str) -> int:
            return pq.ParquetFile(file).read(use_threads=False).num_rows

        with ThreadPoolExecutor(2) as pool:
            runners = {
                "ours": lambda: screen(path, "y").run["sizes"]["rows"],
                "pyarrow in Spark tasks": lambda: context.parallelize(files, len(files)).map(read).sum(),
                "pyarrow.parquet.read_table": lambda: pq.read_table(path).num_rows,
                "pyarrow, a file for each thread": lambda: sum(pool.map(read, files)),
            }
            seconds, rows = race(runners, 5)
    assert set(rows.values()) == {10_000}
    for name in list(runners)[1:]:
        compare(f"warm dcor vs {name}", seconds["ours"], seconds[name], unit="s")


def frames() -> None:
    session = _session()
    for rows, features in ((1_000_000, 100), (20_000, 2000)):
        with table(rows, features) as path:
            frame = session.read.parquet(str(path))
            runners: dict[str, Callable[[], Any]] = {
                "ours": partial(screen, frame, "y", measure=MEASURES, top_k=50),
                "peer": partial(mllib.select, frame),
            }
            seconds, answers = race(runners, 2)
        _check_agreement(answers["ours"], answers["peer"])
        compare(f"DataFrame {rows:,} x {features:,} vs MLlib", seconds["ours"], seconds["peer"], unit="s")


if __name__ == "__main__":
    for name in sys.argv[1:] or ["submit", "warm", "frames"]:
        {"submit": submit, "warm": warm, "frames": frames}[name]()
