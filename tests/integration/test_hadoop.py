"""The lines of docs/cluster.md on real YARN and HDFS, and s3a:// through hadoop-aws. All of it is on loopback."""

import contextlib
import ipaddress
import os
import re
import shlex
import subprocess
import sys
import time
from pathlib import Path

import boto3
import numpy as np
import pandas as pd
import psutil
import pytest
from mini_cluster import JARS, SPARK_JARS, MiniCluster
from moto.server import ThreadedMotoServer
from tables import ROOT, assert_same_scores, free_port, run, signal_table, write_parts

from acs_spark import load, screen

TABLE = signal_table(600).assign(key=np.arange(600))
FLAGS = ["--label", "y", "--measure", "pearson,dcor", "--segments", "6", "--top-k", "2", "--features", "x*"]
EXPECTED = screen(TABLE, "y", measure="pearson,dcor", segments=6, top_k=2, features="x*")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hadoop")
    with subprocess.Popen([ROOT / "scripts" / "package.sh", folder / "dist"]) as packing:
        cluster = MiniCluster(folder)
        try:
            cluster.start()
            # As a cluster's own spark-defaults.conf would, so that the documented lines need no more.
            settings = {
                "spark.yarn.jars": f"local:{SPARK_JARS}/*",
                "spark.ui.enabled": "false",
                "spark.driver.host": "127.0.0.1",
            }
            (cluster.conf_dir / "spark-defaults.conf").write_text(
                "".join(f"{key} {value}\n" for key, value in settings.items())
            )
            (folder / "jobs").mkdir()  # with no package beside it
            (folder / "jobs" / "screen.py").write_bytes((ROOT / "jobs" / "screen.py").read_bytes())
            cluster.put(write_parts(TABLE, folder / "table", [100, 250, 500]), "/data/table")
            # The libraries and not the package: a plain path skips the editable install's hook.
            run(sys.executable, "-m", "venv", "--without-pip", folder / "installed")
            (site,) = (folder / "installed").glob("lib/*/site-packages")
            (site / "libraries.pth").write_text(str(Path(np.__file__).parents[1]))
            assert packing.wait() == 0
            yield cluster
        finally:
            cluster.stop()


def submit(cluster, line, *flags, job=("jobs/screen.py",), expect=0):
    """Runs that line of the docs. Returns its output, and the most memory that any executor's container had."""
    command = re.search(rf"(?m)^\| {line} \| `(.*?) JOB`", (ROOT / "docs" / "cluster.md").read_text())[1]
    environment = os.environ | dict.fromkeys(["HADOOP_CONF_DIR", "SPARK_CONF_DIR"], str(cluster.conf_dir))
    del environment["PYSPARK_PYTHON"]
    if "--py-files" in command:
        environment["PYSPARK_PYTHON"] = str(cluster.folder / "installed" / "bin" / "python")
    log, peak, deadline = cluster.folder / "submit.log", 0, time.monotonic() + 400
    arguments = [*shlex.split(command), *map(str, [*job, *flags])]
    with (
        log.open("w") as out,
        subprocess.Popen(arguments, stdout=out, stderr=out, cwd=cluster.folder, env=environment) as client,
    ):
        try:
            while client.poll() is None:
                assert time.monotonic() < deadline, log.read_text()[-3000:]
                peak = max(peak, _checked_memory(cluster.processes()))
                time.sleep(2)
        finally:
            client.kill()
    assert client.returncode == expect, log.read_text()[-5000:]
    return log.read_text(), peak


def _checked_memory(processes):
    """Of the largest executor with its Python workers. No process may have a socket beyond loopback."""
    pids, sizes = {process.pid for process in processes}, [0]
    for connection in psutil.net_connections("tcp"):
        address = ipaddress.ip_address(connection.laddr.ip)
        assert connection.pid not in pids or (getattr(address, "ipv4_mapped", None) or address).is_loopback, connection
    for process in processes:
        with contextlib.suppress(psutil.Error):
            if process.name() == "java" and any(part.endswith("ExecutorBackend") for part in process.cmdline()):
                sizes.append(sum(each.memory_info().rss for each in [process, *process.children(recursive=True)]))
    return max(sizes)


def test_client_mode_with_a_label_table_and_an_export(cluster, tmp_path):
    TABLE[["key", "y"]].to_csv(tmp_path / "labels.csv", index=False)
    flags = [
        "--input",
        f"{cluster.uri}/data/table",
        "--label-file",
        cluster.put(tmp_path / "labels.csv", "/data/labels.csv"),
    ]
    flags += ["--id", "key", "--output", f"{cluster.uri}/client/out", "--export", "/client/small", "--keep", "key"]
    log, _ = submit(cluster, "YARN, client mode", *flags, *FLAGS)
    assert "x1" in log
    assert_same_scores(load(cluster.get("/client/out", tmp_path / "out")), EXPECTED)
    exported = pd.read_parquet(cluster.get("/client/small", tmp_path / "small")).sort_values("key", ignore_index=True)
    pd.testing.assert_frame_equal(exported, TABLE[[*EXPECTED.retained_features, "y", "key"]])
    assert cluster.names_in("/client") == ["out", "small"]


def test_cluster_mode_fits_a_large_table_in_the_default_memory(cluster, tmp_path):
    """400 MB, so that the tasks hold as much as they ever do on this route. YARN enforces its limit."""
    table = signal_table(100_000, 500)
    table.to_parquet(tmp_path / "large.parquet", row_group_size=25_000, compression=None)
    flags = [
        "--input",
        cluster.put(tmp_path / "large.parquet", "/data/large"),
        "--label",
        "y",
        "--output",
        f"{cluster.uri}/large",
    ]
    _, peak = submit(cluster, "YARN, cluster mode", *flags)
    print(f"The largest executor's container held {peak / 2**20:.0f} MB.")
    assert_same_scores(load(cluster.get("/large", tmp_path / "out")), screen(table, "y"))
    assert 0 < peak < 2 * 2**30


def test_the_loss_of_the_application_master_and_of_an_executor(cluster, tmp_path):
    job = [Path(__file__).with_name("lose_containers.py"), tmp_path]
    submit(cluster, "YARN, libraries installed", "--input", "/data/table", "--output", "/faults/out", *FLAGS, job=job)
    assert (tmp_path / "master").exists()
    assert (tmp_path / "executor").exists()
    assert cluster.last_application().getCurrentApplicationAttemptId().getAttemptId() == 2
    assert_same_scores(load(cluster.get("/faults/out", tmp_path / "out")), EXPECTED)
    assert cluster.names_in("/faults") == ["out"]


def test_a_mistake_is_in_the_diagnostics(cluster):
    log, _ = submit(
        cluster, "YARN, libraries installed", "--input", "/data/table", "--label", "kye", "--output", "/none", expect=1
    )
    report, message = cluster.last_application(), "Label column 'kye' is not in the input. Did you mean 'key'?"
    assert (report.getFinalApplicationStatus().name(), report.getDiagnostics()) == ("FAILED", f"Error: {message}")
    assert message in log
    assert report.getCurrentApplicationAttemptId().getAttemptId() == 1
    assert "none" not in cluster.names_in("/")
    assert report.getApplicationId().toString() not in cluster.names_in(".sparkStaging")


def test_s3a(tmp_path, caplog):
    caplog.set_level("INFO", "werkzeug")
    server = ThreadedMotoServer("127.0.0.1", port := free_port(), verbose=False)
    server.start()
    try:
        endpoint, keys = f"http://127.0.0.1:{port}", {"aws_access_key_id": "test", "aws_secret_access_key": "hush"}
        store = boto3.client("s3", endpoint_url=endpoint, region_name="us-east-1", **keys)
        store.create_bucket(Bucket="bucket")
        for path in write_parts(TABLE, tmp_path / "table", [100, 250]).iterdir():
            store.upload_file(str(path), "bucket", f"my table/{path.name}")
        settings = {"endpoint": endpoint, "endpoint.region": "us-east-1", "path.style.access": "true"}
        settings |= {"access.key": "test", "secret.key": "hush"}
        settings["aws.credentials.provider"] = (
            "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider"  # no metadata lookup
        )
        jars = (
            path
            for name in ("hadoop-aws", "bundle", "analyticsaccelerator", "wildfly")
            for path in JARS.glob(f"{name}*.jar")
        )
        command = ["spark-submit", "--master", "local[2]", "--driver-class-path", os.pathsep.join(map(str, jars))]
        command += [f"--conf=spark.hadoop.fs.s3a.{name}={value}" for name, value in settings.items()]
        command += [ROOT / "jobs" / "screen.py", "--input", "s3a://bucket/my table", *FLAGS, "--overwrite"]
        for _ in range(2):
            done = run(*command, "--output", "s3a://bucket/results/out", "--export", "s3a://bucket/results/small")
        assert "so Spark does" in done.stderr
        for item in store.list_objects_v2(Bucket="bucket", Prefix="results/")["Contents"]:
            if not item["Key"].endswith("/"):
                (path := tmp_path / item["Key"]).parent.mkdir(parents=True, exist_ok=True)
                store.download_file("bucket", item["Key"], str(path))
    finally:
        server.stop()
    for folder, last in (("out", "run.json"), ("small", "_SUCCESS")):  # it says that the folder is whole
        assert re.findall(rf"PUT /bucket/results/{folder}/(\S+)", caplog.text)[-1] == last
    assert sorted(path.name for path in (tmp_path / "results").iterdir()) == ["out", "small"]
    assert_same_scores(load(tmp_path / "results" / "out"), EXPECTED)
    assert sorted(pd.read_parquet(tmp_path / "results" / "small")["y"]) == sorted(TABLE["y"])
