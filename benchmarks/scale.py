"""python -m benchmarks.scale [square] [long] [wide] [striped]: time and peak memory. Needs 20 GB of disk."""

from __future__ import annotations

import contextlib
import subprocess
import sys
import time
from pathlib import Path

import psutil

from acs_spark import load
from acs_spark.studies.models import MODELS
from benchmarks.common import record, screen_job, table

SHAPES = {
    "square": [(10_000, 10_000), (100_000, 1000), (100_000, 10_000)],
    "long": [(1_000_000, 100), (10_000_000, 100)],
    "wide": [(1000, 100_000), (1000, 1_000_000)],
    "striped": [(2_000_000, 100), (20_000_000, 100)],
}


def _peak_megabytes(process: psutil.Process) -> int:
    """The kernel's own high-water mark, which no sampling interval can miss."""
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 // 10**6


def measure(rows: int, features: int, shape: str) -> None:
    peaks = {"worker_mb": 0, "driver_mb": 0, "jvm_mb": 0}
    with table(rows, features, as_array=shape == "wide") as path:
        more = ["--partitioning", "striped"] * (shape == "striped")
        start = time.perf_counter()
        with subprocess.Popen(screen_job(path, path.with_name("out"), *more), stdout=subprocess.DEVNULL) as job:
            root = psutil.Process(job.pid)
            while job.poll() is None:
                for process in [root, *root.children(recursive=True)]:
                    with contextlib.suppress(psutil.Error, OSError, IndexError):  # processes come and go
                        role = (
                            "jvm_mb"
                            if process.name() == "java"
                            else "worker_mb"
                            if any(part.endswith(".daemon") for part in process.cmdline())
                            else "driver_mb"
                        )
                        peaks[role] = max(peaks[role], _peak_megabytes(process))
                time.sleep(0.2)
        seconds, result = time.perf_counter() - start, load(path.with_name("out"))
    assert all(peaks.values())
    assert result.retained_indices[0] in MODELS["b"].active
    passes = result.run["timings"]["label_pass_seconds"] + result.run["timings"]["scoring_pass_seconds"]
    record(f"scale {rows:,} x {features:,}", route=result.run["plan"]["route"], seconds=seconds, passes=passes, **peaks)


if __name__ == "__main__":
    for name in sys.argv[1:] or SHAPES:
        for shape in SHAPES[name]:
            measure(*shape, name)
