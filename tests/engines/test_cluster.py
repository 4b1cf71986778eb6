"""A real standalone cluster and a real Connect server, both on loopback."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from tables import PAPER, ROOT, assert_same_scores, free_port, run, signal_table, wait_for, write_parts

from acs_spark import ScreeningError, load, screen
from acs_spark.passes.routes.shuffle import ShuffleRoute

TABLE = signal_table(600)
PROGRAMS = ROOT / "tests" / "programs"
LOOPBACK = ["--conf", "spark.driver.host=127.0.0.1", "--conf", "spark.ui.enabled=false"]


def expected():
    return screen(TABLE, "y", measure=PAPER, segments=6)


@pytest.fixture
def data(tmp_path):
    return write_parts(TABLE, tmp_path / "in", [100, 250, 500])


@pytest.fixture(scope="module")
def submit(tmp_path_factory):
    """The start of a spark-submit line, and the flag that ships the package."""
    folder = tmp_path_factory.mktemp("cluster")
    environment = {
        **os.environ,
        "ACS_CLUSTER_DIR": str(folder),
        "ACS_MASTER_PORT": str(free_port()),
        "ACS_UI_PORT": "0",
    }
    script = ROOT / "scripts" / "cluster.sh"
    run(ROOT / "scripts" / "package.sh", "--zip-only", folder)
    # Executors get the libraries but not the package: a plain path skips the editable install's hook.
    run(sys.executable, "-m", "venv", "--without-pip", folder / "bare")
    (site,) = (folder / "bare").glob("lib/*/site-packages")
    (site / "libraries.pth").write_text(str(Path(np.__file__).parents[1]))
    pythons = [f"spark.pyspark.python={folder}/bare/bin/python", f"spark.pyspark.driver.python={sys.executable}"]
    url = run(script, "start", env=environment).stdout.strip()
    try:
        assert run(script, "status", env=environment).stdout.count("running") == 3
        settings = [part for setting in pythons for part in ("--conf", setting)]
        yield ["spark-submit", "--master", url, *LOOPBACK, *settings], ["--py-files", folder / "acs_spark.zip"]
    finally:
        run(script, "stop", env=environment)
    assert not is_listening(int(environment["ACS_MASTER_PORT"]))


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def job(data):
    options = ["--measure", ",".join(PAPER), "--segments", "6"]
    return [ROOT / "jobs" / "screen.py", "--input", data, "--label", "y", "--output", data.parent / "out", *options]


@pytest.mark.slow
def test_the_cluster_gives_the_scores_of_local_mode(spark, submit, data):
    start, ship = submit
    run(*start, *ship, *job(data), cwd=data.parent)
    assert_same_scores(load(data.parent / "out"), screen(data, "y", measure=PAPER, segments=6))


@pytest.mark.slow
def test_a_package_that_was_not_shipped(submit, data):
    failed = run(*submit[0], "--conf", "spark.task.maxFailures=1", *job(data), expect=2, cwd=data.parent)
    assert "cannot import 'acs_spark'" in failed.stderr
    assert "--py-files" in failed.stderr
    assert "Traceback" not in failed.stderr + failed.stdout


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="finds the executor through /proc")
def test_scores_survive_the_loss_of_an_executor(submit, data, monkeypatch):
    start, ship = submit
    folder = data.parent
    log = run(*start, *ship, PROGRAMS / "lose_executors.py", folder, cwd=folder).stderr
    monkeypatch.setattr("acs_spark.passes.partitioning.row_group_samples.ROW_GROUPS", 20)
    striped = screen(data, "y", measure=PAPER, segments=6, partitioning="striped", engine="local")
    assert log.count("Shuffle files lost for executor") >= 2
    for route in ("columns", "shuffle", "striped"):
        assert (folder / f"killed-{route}").exists()
        result = load(folder / route)
        assert result.run["plan"]["route"] == route
        assert_same_scores(result, striped if route == "striped" else expected())


def test_packets_from_two_different_attempts_fail_loudly(tmp_path, monkeypatch):
    """As after a retry on an unstable input: every count is right, but rows are lost and repeated."""
    TABLE.to_csv(tmp_path / "t.csv", index=False)
    monkeypatch.setattr("acs_spark.passes.routes.shuffle.WORK_ITEM_VALUES", 2000)
    pack = ShuffleRoute.pack

    def two_attempts(self, reader, items):
        first = list(pack(self, reader, items))
        retried.to_csv(tmp_path / "t.csv", index=False)
        return first[:3] + list(pack(self, reader, items))[3:]

    monkeypatch.setattr(ShuffleRoute, "pack", two_attempts)
    retried = TABLE
    assert_same_scores(screen(tmp_path / "t.csv", "y", measure=PAPER, segments=6, engine="local"), expected())
    retried = TABLE[::-1]
    with pytest.raises(ScreeningError, match="lost or repeated"):
        screen(tmp_path / "t.csv", "y", measure=PAPER, segments=6, engine="local")


def connect_server_command():
    import pyspark

    server = ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer"]
    if list(Path(pyspark.__file__).parent.glob("jars/spark-connect_*.jar")):
        return ["spark-submit", *server]
    return pytest.skip("this PySpark does not ship the Connect server")


@pytest.mark.slow
def test_spark_connect(data):
    port, folder = free_port(), data.parent
    settings = ["spark.connect.grpc.binding.address=127.0.0.1", f"spark.connect.grpc.binding.port={port}"]
    command = [
        *connect_server_command(),
        "--master",
        "local[2]",
        *LOOPBACK,
        *(part for s in settings for part in ("--conf", s)),
    ]
    with (
        (folder / "server.log").open("w") as log,
        subprocess.Popen(command, stdout=log, stderr=log, cwd=folder) as server,
    ):
        try:
            wait_for(lambda: is_listening(port) or server.poll() is not None)
            lines = run(
                sys.executable, PROGRAMS / "connect_client.py", f"sc://127.0.0.1:{port}", folder
            ).stdout.splitlines()
        finally:
            server.terminate()
    assert lines[0].startswith("x0 x1")
    assert "unequal length" in lines[1]
    for name in ("frame", "path"):
        assert_same_scores(load(folder / name), expected())
    rows = pd.read_parquet(folder / "in").query("abs(x0) < 1")
    assert sorted(pd.read_parquet(folder / "small")["s.m[k]"]) == sorted(rows["x1"])


def test_compose_file():
    path = ROOT / "docker-compose.yml"
    run(sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", path)
    services = yaml.safe_load(path.read_text())["services"]
    assert [services[name]["command"] for name in ("master", "worker-1", "worker-2")] == [
        ["scripts/cluster.sh", role] for role in ("master", "worker", "worker")
    ]
    assert all(service["volumes"] == ["data:/data"] for service in services.values())
    assert {port.partition(":")[0] for service in services.values() for port in service.get("ports", [])} == {
        "127.0.0.1"
    }
