"""A code for missing gives the result of NaN in its place, in every layout of a block and every analysis."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from tables import assert_same_scores

from acs_spark import screen
from acs_spark.statistics.tiles.blocks import Genotypes, Sparse
from acs_spark.statistics.tiles.missing_codes import MissingCodes

LAYOUTS = {"rows": np.ascontiguousarray, "columns": np.asfortranarray, "sparse": lambda x: sparse.csc_matrix(x * 1.0)}
ANALYSES = {
    "marginal": {"measure": "dcor,spearman"},
    "one product": {"measure": "pearson"},
    "adjusted": {"given": "x1"},
    "least squares": {"given": "x1", "measure": "pearson"},
    "per class": {"per_class": True},
}


@pytest.mark.parametrize("analysis", ANALYSES)
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("code", [0, 3])
def test_a_code_scores_as_a_gap(code, layout, analysis):
    random = np.random.default_rng(0)
    x = random.choice(4, (300, 130), p=[0.3, 0.3, 0.3, 0.1]).astype(np.int8)  # So many features are packed in two bits.
    y = 10 + np.digitize(x[:, 0] + random.normal(size=300), [1, 2])
    coded = screen(LAYOUTS[layout](x), y, null_values=code, **ANALYSES[analysis])
    with_gaps = screen(np.where(x == code, np.nan, x), y, **ANALYSES[analysis])
    assert_same_scores(coded, with_gaps, tolerance=1e-10)


def test_packed_and_sparse_blocks_stay_so():
    rows = np.arange(1024)
    packed = Genotypes(np.arange(256, dtype=np.uint8)[None], 1024)
    recoded = MissingCodes.of(["2"]).as_nan_in_block(packed)
    assert isinstance(recoded, Genotypes)
    assert_array_equal(
        recoded.dense(0, 1, rows), np.where(packed.dense(0, 1, rows) == 2, np.nan, packed.dense(0, 1, rows))
    )
    block = Sparse(np.zeros(2, np.int32), np.array([1, 2], np.int32), np.array([-9.0, 5.0]), 1, 3)
    without = MissingCodes.of(["-9"]).as_nan_in_block(block)
    assert isinstance(without, Sparse)
    assert_array_equal(without.dense(0, 1, rows[:3]), [[0, np.nan, 5]])
    assert block.values[0] == -9
