"""This benchmark times `screen` on one core against other libraries, in nanoseconds for each value.

Usage: python -m benchmarks.one_core [peers]
"""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import dcor
import dist_corr
import hyper_corr
import numpy as np
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.feature_selection import r_regression
from threadpoolctl import threadpool_limits

from acs_spark import screen
from acs_spark.kernels.arrays import Array
from acs_spark.studies.models import generate
from benchmarks.common import MEASURES, compare, race, record

ROWS = 10_000
FEATURES = 1000
_SLOW_PEER_FEATURES = 100
"""A slow peer is timed on only this many features, and its time is divided by the values that it saw."""
_ROUNDS = 7


def against_peers(x: Array, y: Array) -> None:
    """Time three measures against their peers, for x with the shape (rows, features) and y with (rows,)."""

    def by_column(function: Callable[[Array, Array], Any], features: int = FEATURES) -> tuple[Callable[[], Any], int]:
        """Return a runner that applies `function` to each of the first `features` columns, and their number."""
        return (lambda: [function(column, y) for column in x.T[:features]]), features

    contests = {
        "dcor": {
            "dist-corr": by_column(lambda column, y: dist_corr.distance_correlation(column, y) ** 2),
            "dcor": by_column(partial(dcor.distance_correlation_sqr, method="mergesort"), _SLOW_PEER_FEATURES),
        },
        "kendall": {
            "hyper-corr": by_column(lambda column, y: hyper_corr.kendalltau(column, y)[0]),
            "SciPy": by_column(lambda column, y: stats.kendalltau(column, y).statistic, _SLOW_PEER_FEATURES),
        },
        "pearson": {"scikit-learn": (lambda: r_regression(x, y), FEATURES)},
    }
    for measure, peers in contests.items():
        runners: dict[str, Callable[[], Any]] = {
            "ours": partial(screen, x, y, measure=measure),
            **{name: runner for name, (runner, _) in peers.items()},
        }
        seconds, answers = race(runners, _ROUNDS)
        # The peers' distance correlation is the V-statistic, which `sas` takes from the same sums.
        ours = screen(x, y, method="sas").scores["score"] if measure == "dcor" else answers["ours"].scores["signed"]
        for name, (_, features) in peers.items():
            assert_allclose(ours[:features], answers[name], atol=1e-10)
            compare(
                f"{measure} vs {name}", seconds["ours"] * 1e9 / x.size, seconds[name] * 1e9 / ROWS / features, unit="ns"
            )


def on_hard_data(x: Array, y: Array) -> None:
    """Time awkward forms of x, with the shape (rows, features), as multiples of the time on normal data."""
    # Each case is the features, the label and the number of segments.
    cases: dict[str, tuple[Array, Array, int]] = {
        "normal": (x, y, 1),
        "40-row segments": (x, y, ROWS // 40),
        "tied": (x.round(1), y.round(), 1),
        "binary": ((x > 0) * 1.0, (y > 0) * 1.0, 1),
        "timestamps": (1.7e9 + x, y, 1),
        "two tight clusters": (np.sign(x) + 1e-13 * x, y, 1),
    }
    for measure in (MEASURES, "dcor", "kendall"):
        runners = {name: partial(screen, *case[:2], segments=case[2], measure=measure) for name, case in cases.items()}
        seconds, _ = race(runners, 5)
        record(
            f"hard data, {measure}",
            ns=seconds["normal"] * 1e9 / x.size,
            **{name: time / seconds["normal"] for name, time in seconds.items()},
        )
    rows = np.ascontiguousarray(x)
    for measure in ("dcor", "kendall", "pearson"):
        seconds, _ = race(
            {name: partial(screen, data, y, measure=measure) for name, data in (("columns", x), ("rows", rows))}, 5
        )
        record(f"C order, {measure}", ratio=seconds["rows"] / seconds["columns"])


def main() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    elif os.cpu_count() != 1:
        raise SystemExit("This benchmark needs Linux, to hold the process to one core.")
    x, y = generate("e", ROWS, FEATURES, seed=0)  # The columns are contiguous, as the peers prefer.
    with threadpool_limits(1):
        against_peers(x, y)
        if "peers" not in sys.argv:
            on_hard_data(x, y)


if __name__ == "__main__":
    main()
