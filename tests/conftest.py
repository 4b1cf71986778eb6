import importlib
import os
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

ROOT = Path(__file__).parents[1]

pytest_plugins = ["complete_run"]

# Nothing here may reach beyond loopback, and cloud clients would look up a metadata address.
os.environ.update(
    SPARK_LOCAL_IP="127.0.0.1",
    AWS_EC2_METADATA_DISABLED="true",
    PYSPARK_PYTHON=sys.executable,
    PATH=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    MPLBACKEND="Agg",
    JAVA_TOOL_OPTIONS="-XX:TieredStopAtLevel=1",  # short jobs never repay the optimizing compiler
)

settings.register_profile(
    "quick",
    max_examples=40,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One worker runs every test that needs the session or the cluster, and one every test that needs dcor."""
    for item in items:
        if {"spark", "submit"} & set(item.fixturenames):
            item.add_marker(pytest.mark.xdist_group("spark"))
        elif "dcor" in item.fixturenames:
            item.add_marker(pytest.mark.xdist_group("dcor"))


@pytest.fixture(scope="session")
def dcor():
    """The dcor package fills a numba cache as it is imported, and two workers that do so at once damage that cache."""
    return importlib.import_module("dcor")


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    from pyspark.sql import SparkSession

    session = (
        SparkSession.builder.master("local[2]")
        .config("spark.ui.enabled", "false")
        .config("spark.ui.showConsoleProgress", "false")
        .config("spark.driver.host", "127.0.0.1")
        .config("spark.sql.shuffle.partitions", "4")
        .config("spark.sql.warehouse.dir", str(tmp_path_factory.mktemp("warehouse")))
        .config("spark.executorEnv.PYTHONPATH", f"{ROOT}{os.pathsep}{ROOT / 'tests'}")
        .config("spark.log.level", "OFF")
        .getOrCreate()
    )
    yield session
    session.stop()
