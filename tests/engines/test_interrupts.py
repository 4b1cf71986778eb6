"""Ctrl-C stops a run that would take hours, and the user's process is left as we found it."""

import os
import pathlib
import signal
import subprocess
import sys
import threading
from unittest import mock

import pytest
from tables import ROOT, run, signal_table, wait_for

from acs_spark import screen
from acs_spark.engines.interrupts import cancelling_jobs

ENDLESS = """
import pathlib, time
import acs_spark

def kernel(x, y):
    while x[0].ndim == 2:  # not when define_measure tries it
        pathlib.Path(__file__).with_name("started").touch()
        time.sleep(0.01)
    return x[0]

measure = acs_spark.define_measure("endless", kernels={"mean": acs_spark.Kernel(1, kernel)}, g=lambda mean: mean)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("engine", "number"), [("local", signal.SIGINT), ("local", signal.SIGTERM), ("spark", signal.SIGINT)]
)
def test_the_command_stops_with_one_line(tmp_path, engine, number):
    (tmp_path / "endless.py").write_text(ENDLESS)
    signal_table(20_000, 60).to_parquet(tmp_path / "t.parquet")
    flags = ["--input", "t.parquet", "--label", "y", "--output", "out", "--engine", engine, "--quiet"]
    process = subprocess.Popen(
        [sys.executable, ROOT / "jobs" / "screen.py", *flags, "--measure", "endless:measure"],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        wait_for((tmp_path / "started").exists)
        process.send_signal(number)
        out, err = process.communicate(timeout=60)  # the JVM holds these pipes too, so it has gone
    finally:
        process.kill()
    assert (process.returncode, out) == (128 + number, "")
    assert (err.rpartition('"OFF".\n')[2] if engine == "spark" else err) == "Interrupted.\n"
    assert sorted(os.listdir(tmp_path)) == ["endless.py", "started", "t.parquet"]


@pytest.mark.slow
def test_an_interrupt_cancels_our_spark_job_and_leaves_the_session(spark, tmp_path):
    """A notebook interrupts with Python's own handler, not with PySpark's, which would cancel every job."""
    (tmp_path / "endless.py").write_text(ENDLESS)
    spark.sparkContext.addPyFile(str(tmp_path / "endless.py"))
    signal_table(50, 2).to_parquet(tmp_path / "t.parquet")
    import endless

    def interrupt():
        wait_for(pathlib.Path(endless.__file__).with_name("started").exists)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    before, tracker = signal.signal(signal.SIGINT, signal.default_int_handler), spark.sparkContext.statusTracker()
    try:
        threading.Thread(target=interrupt, daemon=True).start()
        with pytest.raises(KeyboardInterrupt):
            screen(tmp_path / "t.parquet", "y", measure=endless.measure)
    finally:
        signal.signal(signal.SIGINT, before)
    wait_for(lambda: not len(tracker.getActiveJobsIds()))
    assert (spark.range(3).count(), len(spark.sparkContext.getJobTags())) == (3, 0)


def test_an_interrupt_that_breaks_the_connection_to_the_jvm_still_cancels_the_job():
    def interrupted():
        try:
            raise KeyboardInterrupt
        finally:
            raise ConnectionError("Answer from Java side is empty")

    context = mock.Mock()
    with pytest.raises(KeyboardInterrupt), cancelling_jobs(context, None):
        interrupted()
    context.cancelJobsWithTag.assert_called_once_with(*context.addJobTag.call_args.args)

    with pytest.raises(ConnectionError), cancelling_jobs(context, None):
        raise ConnectionError
    assert context.cancelJobsWithTag.call_count == 1


LATER_TASKS = """
import signal, sys, time
import numpy as np
import acs_spark
from pyspark import SparkContext
before = signal.getsignal(signal.SIGINT)
acs_spark.screen(sys.argv[1], "y", explain=True)
context = SparkContext.getOrCreate()
draws = context.parallelize(range(4), 4).map(lambda _: time.sleep(0.5) or np.random.random()).collect()
level = context._jvm.org.apache.logging.log4j.LogManager.getRootLogger().getLevel().toString()
print(len(set(draws)), signal.getsignal(signal.SIGINT) is before, level)
"""


@pytest.mark.slow
def test_a_session_that_we_started_serves_the_users_own_tasks(tmp_path):
    signal_table(20, 2).to_parquet(tmp_path / "t.parquet")
    assert run(sys.executable, "-c", LATER_TASKS, tmp_path / "t.parquet", cwd=tmp_path).stdout == "4 True WARN\n"
