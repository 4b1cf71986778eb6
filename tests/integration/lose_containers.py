"""Takes the place of jobs/screen.py. In the scoring pass it kills the application master, and next time an executor."""

import os
import signal
import sys
from pathlib import Path

from pyspark import TaskContext

from acs_spark.cli import main
from acs_spark.engines.spark import SparkEngine

marks = Path(sys.argv[1])


def own_jvm():
    pid = os.getppid()
    while Path(f"/proc/{pid}/comm").read_text().strip() != "java":
        pid = int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[1])
    return pid


def with_a_death(job):
    plain, master = job.tasks.compute, own_jvm()

    def compute(items):
        for name, pid in (("master", master), ("executor", own_jvm())):
            if TaskContext.get().partitionId() == 0 and not (marks / name).exists():
                (marks / name).touch()
                os.kill(pid, signal.SIGKILL)
                signal.pause() if name == "master" else os._exit(1)
        return plain(items)

    return job._replace(tasks=job.tasks._replace(compute=compute))


aggregate = SparkEngine.aggregate
SparkEngine.aggregate = lambda engine, job: aggregate(engine, with_a_death(job) if job.step == "Scoring" else job)
sys.exit(main(sys.argv[2:]))
