"""Measures that users define."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from tables import ROOT, assert_same_scores, awkward_table, signal_table

from acs_spark import Kernel, ScreeningError, define_measure, screen

TABLE = signal_table()


def own_kendall():
    kernels = {
        "both": Kernel(2, lambda x, y: np.sign(x[0] - x[1]) * np.sign(y[0] - y[1])),
        "in_x": Kernel(2, lambda x, y: x[0] != x[1]),
        "in_y": Kernel(2, lambda x, y: y[0] != y[1]),
    }
    return define_measure("own", kernels=kernels, g=lambda both, in_x, in_y: abs(both) / np.sqrt(in_x * in_y) / 4)


@pytest.mark.parametrize("method", ["acs", "sas"])
def test_a_measure_from_kernels_matches_the_built_in_one(method):
    scores = screen(awkward_table(), "y", measure=[own_kendall(), "kendall"], method=method, segment_by="site").scores
    own, built_in = (part for _, part in scores.groupby("measure", sort=False))
    assert_allclose(own["score"], built_in["score"], atol=1e-13)
    assert own["status"].tolist() == built_in["status"].tolist()


@pytest.mark.slow
def test_the_example_in_the_docs_runs_on_spark(spark):
    page = (ROOT / "docs" / "measures.md").read_text("utf-8")
    frame = spark.createDataFrame(TABLE.assign(y=TABLE["x4"] * np.exp(TABLE["x2"])).drop(columns="x4"))
    scope = {"df": frame}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], scope)
    assert scope["result"].retained_features[0] == "x2"
    assert_same_scores(scope["result"], screen(frame.toPandas(), "y", measure=[scope["spread"], "pearson"], segments=4))


def test_kernels_are_checked():
    with pytest.raises(ScreeningError, match="not symmetric"):
        define_measure("bad", kernels={"k": Kernel(2, lambda x, y: x[0] * y[1])}, g=lambda k: k)
    with pytest.raises(ScreeningError, match="by name"):
        define_measure("bad", kernels={"k": Kernel(1, lambda x, y: x[0])}, g=lambda other: other)
    with pytest.raises(ScreeningError, match=r"enumerates its kernels.*3,162 rows.*--segments 2 or more"):
        screen(signal_table(4000, 2), "y", measure=own_kendall())
    with pytest.raises(ScreeningError, match=r"no p-values.*--auxiliary"):
        screen(TABLE, "y", measure=own_kendall(), fdr=0.1)
