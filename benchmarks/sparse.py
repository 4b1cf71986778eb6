"""This benchmark screens a million word counts in 50,000 columns, beside scikit-learn's f_classif.

Usage: python -m benchmarks.sparse
"""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.feature_selection import f_classif

from acs_spark import screen
from benchmarks.common import race, record


def main() -> None:
    random = np.random.default_rng(0)
    values = 10**6
    for rows in (20_000, 200_000):
        value_rows = random.integers(0, rows, values)
        value_columns = random.integers(0, 50_000, values)
        counts = 1.0 + random.poisson(1, values)
        x = sparse.csr_matrix((counts, (value_rows, value_columns)), (rows, 50_000))
        y = random.integers(0, 2, rows)
        runners = {name: partial(screen, x, y, measure=name) for name in ("dcor", "pearson", "kendall", "mdc")}
        seconds, answers = race({**runners, "f_classif": partial(f_classif, x, y)}, 7)
        square = answers["pearson"].scores["score"] ** 2
        assert_allclose((rows - 2) * square / (1 - square), answers["f_classif"][0], rtol=1e-5, atol=1e-6)
        assert_allclose(
            answers["dcor"].scores["score"][:50], screen(x[:, :50].toarray(), y).scores["score"], atol=1e-10
        )
        record(f"sparse, {rows:,} rows", **seconds)


if __name__ == "__main__":
    main()
