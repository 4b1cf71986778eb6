"""Submitted to the test cluster: screens on each route, and kills an executor during each scoring pass."""

import os
import signal
import sys
from pathlib import Path

from pyspark import TaskContext
from pyspark.sql import SparkSession

from acs_spark import screen
from acs_spark.engines.spark import SparkEngine
from acs_spark.passes.partitioning import row_group_samples
from acs_spark.passes.routes import columns, shuffle

folder = Path(sys.argv[1])
spark = SparkSession.builder.getOrCreate()
# More than five tasks, so that treeAggregate shuffles on every route.
shuffle.WORK_ITEM_VALUES, columns._BLOCK_VALUES, columns._LONG_BLOCK_VALUES, columns._TASK_VALUES = (
    2000,
    1200,
    1200,
    1000,
)
row_group_samples.ROW_GROUPS = 20


def executor_pid():
    """The JVM above this Python worker."""
    pid = os.getppid()
    while Path(f"/proc/{pid}/comm").read_text().strip() != "java":
        pid = int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[1])
    assert "CoarseGrainedExecutorBackend" in Path(f"/proc/{pid}/cmdline").read_text()
    return pid


def with_a_death(job, mark):
    plain = job.tasks.compute

    def compute(items):
        # By now earlier tasks have written shuffle output, which dies with the executor.
        if TaskContext.get().partitionId() == 4 and not mark.exists():
            mark.touch()
            os.kill(executor_pid(), signal.SIGKILL)
            os._exit(1)
        return plain(items)

    return job._replace(tasks=job.tasks._replace(compute=compute))


aggregate = SparkEngine.aggregate
for route, data, options in [
    ("columns", str(folder / "in"), {"segments": 6}),
    ("shuffle", spark.read.parquet(str(folder / "in")).where("y < 99"), {"segments": 6}),
    ("striped", str(folder / "in"), {"segments": 6, "partitioning": "striped"}),
]:
    mark = folder / f"killed-{route}"
    SparkEngine.aggregate = lambda engine, job, mark=mark: aggregate(
        engine, with_a_death(job, mark) if job.step == "Scoring" else job
    )
    screen(data, "y", measure="pearson,kendall,sirs,dcor", output=folder / route, **options)
