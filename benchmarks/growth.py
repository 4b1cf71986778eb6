"""This benchmark checks that ten times the classes, map keys or label rows cost at most 12 times the time and memory.

    python -m benchmarks.growth

Each run has a process of its own, so that its peak memory is its own.
"""

from __future__ import annotations

import multiprocessing
import resource
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import acs_spark
from benchmarks.common import record

ROWS = 20_000
_ENTRIES_IN_A_ROW = 10
Case = Callable[[Path, int], dict[str, Any]]
"""A case writes its input of some size to a folder, and returns the arguments of `screen`."""


def _features(random: np.random.Generator) -> pd.DataFrame:
    return pd.DataFrame(random.normal(size=(ROWS, 50))).add_prefix("x")


def classes(folder: Path, count: int) -> dict[str, Any]:
    random = np.random.default_rng(0)
    table = _features(random).assign(y=random.integers(0, count, ROWS), who=random.integers(0, 500, ROWS))
    table.to_parquet(folder / "table.parquet")
    return {"per_class": True, "groups": "who"}


def map_keys(folder: Path, count: int) -> dict[str, Any]:
    random = np.random.default_rng(0)
    steps = np.arange(_ENTRIES_IN_A_ROW) * (count // _ENTRIES_IN_A_ROW)  # (entries,)
    keys = (random.integers(0, count, (ROWS, 1)) + steps) % count  # (rows, entries)
    offsets = np.arange(ROWS + 1) * _ENTRIES_IN_A_ROW
    clicks = pa.MapArray.from_arrays(offsets, pa.array(keys.ravel()).cast(pa.string()), random.normal(size=keys.size))
    pq.write_table(pa.table({"clicks": clicks, "y": random.normal(size=ROWS)}), folder / "table.parquet")
    return {"expand": "clicks"}


def label_rows(folder: Path, count: int) -> dict[str, Any]:
    random = np.random.default_rng(0)
    _features(random).assign(id=random.choice(count, ROWS, replace=False)).to_parquet(folder / "table.parquet")
    pq.write_table(pa.table({"id": np.arange(count), "y": random.normal(size=count)}), folder / "labels.parquet")
    return {"label_file": folder / "labels.parquet"}


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def _cost(folder: Path, options: dict[str, Any]) -> tuple[float, float]:
    """Return a run's processor seconds and extra megabytes, measured after a tiny run has loaded the kernels."""
    warnings.simplefilter("ignore")
    tiny = np.random.default_rng(0).normal(size=(200, 3))
    acs_spark.screen(tiny, tiny[:, 0] > 0, measure="dcor,spearman")
    memory = _peak_megabytes()
    start = time.process_time()
    acs_spark.screen(folder / "table.parquet", "y", engine="local", **options)
    return time.process_time() - start, _peak_megabytes() - memory


def main() -> None:
    cases: list[tuple[Case, list[int]]] = [
        (classes, [25, 250]),
        (map_keys, [100, 1000, 10_000]),
        (label_rows, [10**6, 10**7]),
    ]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for case, sizes in cases:
            for size in sizes:
                with tempfile.TemporaryDirectory() as folder:
                    options = pool.apply(case, (Path(folder), size))
                    seconds, megabytes = pool.apply(_cost, (Path(folder), options))
                record(f"growth: {size:,} {case.__name__}", seconds=seconds, megabytes=megabytes)


if __name__ == "__main__":
    main()
