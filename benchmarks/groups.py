"""This benchmark measures what --groups costs, on a million rows in memory.

Usage: python -m benchmarks.groups
"""

from __future__ import annotations

from functools import partial

import numpy as np

from acs_spark import screen
from benchmarks.common import race, record


def main() -> None:
    random = np.random.default_rng(0)
    rows = 10**6
    x = random.standard_normal((50, rows)).T  # (rows, features)
    y = random.standard_normal(rows)
    groups = {"no groups": None, "200 groups": random.integers(0, 200, rows), "50,000 groups": np.arange(rows) // 20}
    seconds, _ = race({name: partial(screen, x, y, groups=values, top_k=1) for name, values in groups.items()}, 3)
    record("groups", **seconds)


if __name__ == "__main__":
    main()
