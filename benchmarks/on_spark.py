"""This benchmark times runs on `local[2]`, each beside its peer.

Usage: python -m benchmarks.on_spark [submit] [files] [frames] [wide] [labels]
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.parquet as pq
from numpy.testing import assert_allclose

from acs_spark import ScreeningResult, load, screen
from benchmarks import mllib
from benchmarks.common import MEASURES, ROOT, SUBMIT, compare, in_files, race, record, screen_job, session, table


def _check_agreement(result: ScreeningResult, selected: list[int]) -> None:
    """Check that `pearson` retained the same features as MLlib selected."""
    pearson = result.scores.query("measure == 'pearson' and retained")
    assert pearson["feature_index"].tolist() == selected


def _timed(command: list[str], **variables: str) -> tuple[float, str]:
    """Run a command with some more environment variables, and return its seconds and its standard output."""
    start = time.perf_counter()
    output = subprocess.run(command, check=True, capture_output=True, text=True, env={**os.environ, **variables}).stdout
    return time.perf_counter() - start, output


def submit() -> None:
    """Time whole commands, ours and MLlib's. Ours has Spark's default memory, and starts with no compiled kernel."""
    with table(10_000, 10_000) as path:
        job = screen_job(path, path.with_name("out"))
        cache = str(path.with_name("cache"))
        cold = _timed(job, NUMBA_CACHE_DIR=cache)[0]
        cached = _timed(job, NUMBA_CACHE_DIR=cache)[0]
        print(f"ours: {cold:.1f} s, then {cached:.1f} s", flush=True)
        peer, output = _timed([*SUBMIT, "--driver-memory", "8g", str(ROOT / "benchmarks" / "mllib.py"), str(path)])
        _check_agreement(load(path.with_name("out")), json.loads(output.splitlines()[-1]))
    compare("spark-submit, first run vs MLlib", cold, peer, unit="s")
    compare("spark-submit, kernels cached vs MLlib", cached, peer, unit="s")


def files() -> None:
    """Time 50,000 × 2,000 as a path, as a DataFrame and in many files, beside pyarrow only reading the files."""
    spark = session()

    def read(folder: Path) -> int:
        with ThreadPoolExecutor(2) as pool:
            return sum(pool.map(lambda file: pq.ParquetFile(file).read(use_threads=False).num_rows, folder.iterdir()))

    with table(50_000, 2000) as path, in_files(path, 4) as few, in_files(path, 200) as many:
        frame = spark.read.parquet(str(few)).drop("x5", "x6")
        runners: dict[str, Callable[[], Any]] = {
            "4 files": partial(screen, few, "y", exclude="x5,x6"),
            "200 files": partial(screen, many, "y", exclude="x5,x6"),
            "DataFrame": partial(screen, frame, "y"),
            "pyarrow, 4 files": partial(read, few),
            "pyarrow, 200 files": partial(read, many),
        }
        seconds, answers = race(runners, 3)
    for name in ("200 files", "DataFrame"):
        assert_allclose(answers[name].scores["score"], answers["4 files"].scores["score"], atol=1e-12)
    assert answers["pyarrow, 200 files"] == 50_000
    record("50,000 x 2,000", **seconds)


def frames() -> None:
    """Time a DataFrame whose filter and computed column keep the rows in the JVM, beside MLlib."""
    spark = session()
    with table(20_000, 2000) as path:
        frame = spark.read.parquet(str(path)).where("x7 > -2")
        frame = frame.withColumn("product", frame.x1 * frame.x2)
        runners: dict[str, Callable[[], Any]] = {
            "ours": partial(screen, frame, "y", measure=MEASURES, top_k=50),
            "peer": partial(mllib.select, frame),
        }
        seconds, answers = race(runners, 3)
    _check_agreement(answers["ours"], answers["peer"])
    compare("filtered DataFrame vs MLlib", seconds["ours"], seconds["peer"], unit="s")


def wide() -> None:
    """Time a frame with a shuffle, which is persisted. With 6,000 columns it must still fit Spark's default memory."""
    spark = session()
    with table(200, 5999) as path:
        runners: dict[str, Callable[[], Any]] = {
            "frame": partial(screen, spark.read.parquet(str(path)).repartition(4), "y", measure="pearson"),
            "path": partial(screen, path, "y", measure="pearson"),
        }
        seconds, answers = race(runners, 1)
    assert_allclose(answers["frame"].scores["score"], answers["path"].scores["score"], atol=1e-12)
    compare("a wide repartitioned frame vs its path", seconds["frame"], seconds["path"], unit="s")


def labels() -> None:
    """Time 20 labels in one run, beside one run for each."""
    session()
    names = [f"x{index}" for index in range(20)]
    with table(10_000, 2000) as path:
        runners: dict[str, Callable[[], Any]] = {
            "together": partial(screen, path, labels=names),
            "apart": lambda: [screen(path, name, exclude=names) for name in names],
        }
        seconds, answers = race(runners, 1)
    assert_allclose(
        answers["together"].scores["score"],
        np.concatenate([own.scores["score"] for own in answers["apart"]]),
        atol=1e-12,
    )
    compare("20 labels vs 20 runs", seconds["together"], seconds["apart"], unit="s")


if __name__ == "__main__":
    benchmarks = {"submit": submit, "files": files, "frames": frames, "wide": wide, "labels": labels}
    for name in sys.argv[1:] or benchmarks:
        benchmarks[name]()
