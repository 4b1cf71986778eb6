"""The numbers behind the report's charts of effects."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from tables import signal_table

from acs_spark import load, screen

TABLE = signal_table(500, 14)


@pytest.fixture
def effects_of(tmp_path):
    def effects_of(data, **options):
        screen(data, "y", **options).write(tmp_path / "out", overwrite=True)
        return {effect["feature"]: effect for effect in load(tmp_path / "out").run["effects"]}

    return effects_of


def test_means_by_decile(effects_of, tmp_path):
    TABLE.to_parquet(tmp_path / "t.parquet")
    effects = effects_of(TABLE)
    assert (len(effects), effects) == (12, effects_of(tmp_path / "t.parquet", engine="local"))
    deciles, (line,) = TABLE.groupby(pd.qcut(TABLE["x1"], 10), observed=True)["y"], effects["x1"]["series"]
    assert_allclose(line["mean"], deciles.mean())
    assert_allclose(np.subtract(line["high"], line["mean"]), 1.96 * deciles.sem(), rtol=0.06)


def test_class_shares_of_a_sparse_feature(effects_of):
    table = pd.DataFrame({"x": np.maximum(TABLE["x0"] - 1.8, 0), "y": np.where(TABLE["y"] > 2.5, "high", "low")})
    effect = effects_of(table)["x"]
    (line,), zeros = effect["series"], table.query("x == 0")["y"] == "low"
    assert (line["name"], effect["bins"][0], effect["rows"][0], len(effect["rows"]) > 1) == (
        "share of low",
        0,
        len(zeros),
        True,
    )
    assert_allclose(
        [line["low"][0], line["high"][0]],
        stats.binomtest(zeros.sum(), len(zeros)).proportion_ci(method="wilson"),
        rtol=1e-4,
    )


def test_a_result_is_written_even_if_its_table_is_gone(tmp_path, monkeypatch):
    monkeypatch.setattr("acs_spark.output.cautions.may_leak", lambda *_: False)  # that check takes the rows at once
    TABLE.to_parquet(tmp_path / "t.parquet")
    result = screen(tmp_path / "t.parquet", "y", engine="local")
    (tmp_path / "t.parquet").unlink()
    for name, own in (("copy", pickle.loads(pickle.dumps(result))), ("out", result)):
        own.write(tmp_path / name)
        assert "Not drawn" in (tmp_path / name / "report.html").read_text("utf-8")
