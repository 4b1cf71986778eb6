"""This module holds what the benchmarks share: timing, data and the file of results."""

from __future__ import annotations

import contextlib
import itertools
import json
import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.parquet as pq

from acs_spark.engines.local import LocalEngine
from acs_spark.storage.locations import locate
from acs_spark.studies.simulate import simulate

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "out" / "benchmarks"
MEASURES = "pearson,kendall,sirs,dcor"
SUBMIT = [str(Path(sys.executable).with_name("spark-submit")), "--master", "local[2]"]
os.environ.update(
    SPARK_LOCAL_IP="127.0.0.1",
    PYSPARK_PYTHON=sys.executable,
    PATH=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
)


def race(runners: Mapping[str, Callable[[], Any]], rounds: int) -> tuple[dict[str, float], dict[str, Any]]:
    """Return each runner's median seconds, and each one's answer. The runners take turns, after a round to warm up."""
    answers = {name: runner() for name, runner in runners.items()}
    seconds: dict[str, list[float]] = {name: [] for name in runners}
    for _ in range(rounds):
        for name, runner in runners.items():
            start = time.perf_counter()
            runner()
            seconds[name].append(time.perf_counter() - start)
    return {name: statistics.median(times) for name, times in seconds.items()}, answers


@contextlib.contextmanager
def table(rows: int, features: int, *, as_array: bool = False) -> Iterator[Path]:
    """Write the paper's model (b) as Parquet in a temporary folder, yield its path, and delete it afterwards."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table")
        simulate("b", rows, features, locate(str(path)), LocalEngine(False, 2), as_array=as_array)
        if hasattr(os, "sync"):
            os.sync()  # Otherwise writing back would compete with the measurement.
        yield path


@contextlib.contextmanager
def in_files(source: Path, files: int) -> Iterator[Path]:
    """Yield a temporary folder with the rows of `source`, cut into `files` files of one row group each."""
    rows = pq.read_table(source)
    with tempfile.TemporaryDirectory() as folder:
        bounds = np.linspace(0, len(rows), files + 1).astype(int)  # (files + 1,)
        for index, (start, stop) in enumerate(itertools.pairwise(bounds)):
            pq.write_table(rows[start:stop], f"{folder}/{index:05}.parquet", use_dictionary=False, compression="none")
        del rows
        yield Path(folder)


def session() -> Any:
    """Return a quiet Spark session on `local[2]`."""
    from pyspark.sql import SparkSession

    settings = {"spark.ui.enabled": "false", "spark.ui.showConsoleProgress": "false", "spark.log.level": "OFF"}
    return SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()


def screen_job(path: Path, output: Path, *more: str) -> list[str]:
    """Return the spark-submit command that screens a table by four measures, with any `more` flags."""
    options = ["--label", "y", "--measure", MEASURES, "--top-k", "50", "--quiet", "--overwrite"]
    return [*SUBMIT, str(ROOT / "jobs" / "screen.py"), "--input", str(path), "--output", str(output), *options, *more]


def record(name: str, **figures: Any) -> None:
    """Print a result, and keep it for the plot."""
    figures = {key: float(f"{value:.4g}") if isinstance(value, float) else value for key, value in figures.items()}
    print(f"{name}: {figures}", flush=True)
    RESULTS.mkdir(parents=True, exist_ok=True)
    path = RESULTS / "results.json"
    results = json.loads(path.read_text()) if path.exists() else {}
    path.write_text(json.dumps(results | {name: figures}, indent=1))


def compare(name: str, ours: float, peer: float, **more: Any) -> None:
    """Record our time and the peer's, with their ratio as the `speedup` that the plot draws."""
    record(name, ours=ours, peer=peer, speedup=peer / ours, **more)
