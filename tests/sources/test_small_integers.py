"""Genotypes and counts stay small in the blocks of every source."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from tables import assert_same_scores

from acs_spark import screen
from acs_spark.passes.tasks.scorer import Scorer

X = np.random.default_rng(0).binomial(2, 0.3, (200, 12)).astype(np.int8)
TABLE = pd.DataFrame(X).add_prefix("x").assign(y=X[:, 0] + np.linspace(0, 3, 200))


@pytest.mark.parametrize("kind", ["numpy", "pandas", "arrow", "parquet", "csv", "parquet with a null"])
def test_a_value_takes_a_byte(kind, tmp_path, monkeypatch):
    table = TABLE.astype({"x3": "Int8"}).assign(x3=lambda t: t["x3"].mask(t.index == 5)) if "null" in kind else TABLE
    expected, sizes, score = screen(table.astype(float), "y"), set(), Scorer.score

    def watched(self, span, block, segmented):
        sizes.update(values.itemsize for values in (block.table if hasattr(block, "table") else block.columns))
        return score(self, span, block, segmented)

    monkeypatch.setattr(Scorer, "score", watched)
    table.to_parquet(tmp_path / "parquet")
    table.to_csv(tmp_path / "csv", index=False)
    data = {"numpy": X, "pandas": table, "arrow": pa.table(table)}.get(kind, tmp_path / kind.split()[0])
    assert_same_scores(screen(data, table["y"] if kind == "numpy" else "y", engine="local"), expected)
    assert sizes == {4 if "null" in kind else 1}
