"""Sparse features score as dense ones do."""

import numpy as np
import oracle
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from tables import ALL, assert_matches_oracle, assert_same_scores, random_partitions

from acs_spark import screen
from acs_spark.statistics import feature_kinds


@pytest.fixture(autouse=True, scope="module")
def at_any_density():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(feature_kinds, "_SPARSE_SHARE", 1)
        yield


def hard_table(rows, seed):
    """From empty to full; signed, tied and continuous; with gaps, stored zeros, an offset and a far outlier."""
    random = np.random.default_rng(seed)
    shares = np.tile([0, 0.02, 0.1, 0.3, 0.6, 0.97, 1], 3)
    values = np.hstack(
        [random.normal(size=(rows, 7)), random.integers(-2, 3, (rows, 7)), random.integers(1, 3, (rows, 7))]
    )
    matrix = sparse.csc_matrix((random.random(values.shape) < shares) * 1.0)
    values[:, 6] += 1e9
    values[:2, 3], values[0, 4], values[:3, 10] = np.nan, 1e12, np.inf
    matrix.data = values[matrix.indices, np.repeat(np.arange(21), np.diff(matrix.indptr))]
    return matrix, random


@pytest.mark.parametrize("method", oracle.METHODS)
def test_against_the_oracle(method):
    matrix, random = hard_table(60, 0)
    matrix, y = matrix[:, 7:], random.integers(0, 5, 60).astype(float)
    result = screen(matrix, y, measure=ALL, method=method, segments=3)
    assert_matches_oracle(result, pd.DataFrame(matrix.toarray()).assign(y=y), random_partitions(y, 3), method)


@given(st.integers(0, 10**6), st.sampled_from(oracle.METHODS), st.sampled_from([2, 4, 1000]), st.integers(1, 4))
def test_scores_and_p_values_equal_the_dense_ones(seed, method, levels, count):
    matrix, random = hard_table(150, seed)
    y = np.where(random.random(150) < 0.05, np.nan, random.integers(0, levels, 150) ** 2)
    options = {"measure": [name for name in ALL if levels < 10 or name != "mv"], "method": method, "segments": count}
    assert_same_scores(*(screen(data, y, **options) for data in (matrix, matrix.toarray())), tolerance=1e-9)


def test_classes_weights_repeats_and_decoys():
    matrix, random = hard_table(200, 1)
    options = {"measure": "dcor,mv", "segments": 4, "repeats": 2, "weights": "inverse-variance", "auxiliary": 30}
    y = random.choice(list("abcd"), 200)
    found, expected = (screen(data, y, **options) for data in (matrix, matrix.toarray()))
    assert_same_scores(found, expected, tolerance=1e-9)
    assert_allclose(found.run["decoys"]["mv"]["best"], expected.run["decoys"]["mv"]["best"])
