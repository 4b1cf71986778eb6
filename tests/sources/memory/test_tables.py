"""Data in memory."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from tables import ALL, assert_same_scores, signal_table

from acs_spark import ScreeningError, screen
from acs_spark.statistics.tiles import blocks

TABLE = signal_table(60, 3)


@pytest.mark.parametrize(
    "convert",
    [
        np.ascontiguousarray, np.asfortranarray, np.matrix, sparse.coo_array, sparse.csc_matrix,
        *(lambda x, kind=kind: x.astype(kind, order="C") for kind in ("float32", "float16", "uint8", ">f8", object)),
        lambda x: np.repeat(x, 2, axis=1)[:, ::2],
        lambda x: np.ma.masked_array(x),
        lambda x: pd.DataFrame(x).astype(pd.SparseDtype(float, 0)),
        lambda x: pd.DataFrame(x).astype(pd.CategoricalDtype(ordered=True)),
        lambda x: pd.DataFrame({"features": list(x)}),
    ],
)  # fmt: skip
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_every_kind_of_matrix(convert):
    x, y = np.random.default_rng(0).poisson(1, (30, 4)).astype(float), np.arange(30) % 7
    assert_same_scores(screen(convert(x), y, segments=2), screen(pd.DataFrame(x), y, segments=2), names=False)


def test_sparse_data_is_never_made_dense(monkeypatch):
    monkeypatch.delattr(blocks.Sparse, "dense")
    scores = screen(sparse.eye(3000, 2000, format="csr"), np.arange(3000) % 5, measure=ALL).scores
    assert (scores["n"] == 3000).all()


def test_sparse_data_with_gaps_is_made_dense_one_tile_at_a_time(monkeypatch):
    monkeypatch.setattr("acs_spark.screening.repeated_rows", lambda *_: ())  # it takes the head of a few features
    sizes, dense = [], blocks.Sparse.dense
    monkeypatch.setattr(blocks.Sparse, "dense", lambda *given: sizes.append((tile := dense(*given)).size) or tile)
    screen(sparse.eye(3000, 2000, format="csr") * np.nan, np.arange(3000), measure="pearson")
    assert sum(sizes) == 3000 * 2000
    assert max(sizes) <= 2**19


def test_a_label_must_line_up_with_the_rows():
    with pytest.raises(ScreeningError, match="has 60 rows"):
        screen(TABLE.to_numpy(), np.arange(59))
    with pytest.raises(ScreeningError, match="index differs"):
        screen(TABLE.drop(columns="y"), TABLE["y"].sort_values())
