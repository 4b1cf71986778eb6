"""This benchmark measures the time and the peak memory of whole jobs on large tables. It needs 20 GB of disk.

Usage: python -m benchmarks.scale [square] [long] [wide] [striped]
"""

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
"""Each shape of table is mapped to the numbers of rows and features at which it is measured."""


def _peak_megabytes(process: psutil.Process) -> int:
    """Return the peak memory of a process as Linux itself records it, which no sampling interval can miss."""
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 // 10**6


def _role(process: psutil.Process) -> str:
    """Return the key under which the peak memory of one of a job's processes is recorded."""
    if process.name() == "java":
        return "jvm_mb"
    is_worker = any(part.endswith(".daemon") for part in process.cmdline())
    return "worker_mb" if is_worker else "driver_mb"


def measure(rows: int, features: int, shape: str) -> None:
    """Run one job, and record its time and the peak memory of its JVM, its driver and its largest worker."""
    peaks = {"worker_mb": 0, "driver_mb": 0, "jvm_mb": 0}
    with table(rows, features, as_array=shape == "wide") as path:
        more = ["--partitioning", "striped"] if shape == "striped" else []
        start = time.perf_counter()
        with subprocess.Popen(screen_job(path, path.with_name("out"), *more), stdout=subprocess.DEVNULL) as job:
            root = psutil.Process(job.pid)
            while job.poll() is None:
                for process in [root, *root.children(recursive=True)]:
                    with contextlib.suppress(psutil.Error, OSError, IndexError):  # Processes come and go.
                        role = _role(process)
                        peaks[role] = max(peaks[role], _peak_megabytes(process))
                time.sleep(0.2)
        seconds = time.perf_counter() - start
        result = load(path.with_name("out"))
    assert all(peaks.values())
    assert result.retained_indices[0] in MODELS["b"].active
    passes = result.run["timings"]["label_pass_seconds"] + result.run["timings"]["scoring_pass_seconds"]
    record(f"scale {rows:,} x {features:,}", route=result.run["plan"]["route"], seconds=seconds, passes=passes, **peaks)


if __name__ == "__main__":
    for name in sys.argv[1:] or SHAPES:
        for shape in SHAPES[name]:
            measure(*shape, name)
