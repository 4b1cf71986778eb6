"""Seeded random combinations of options on small untidy tables: each gives a result or a ScreeningError.

Sources, routes and engines must agree, and so must sites that are combined. For a long run, set ACS_COMBINATIONS
to the number of cases. A tenth as many run on Spark. The further seeds are those that a long run found.
"""

import os
import random

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from tables import write_parts

import acs_spark
from acs_spark import ScreeningError, screen

CASES = int(os.environ.get("ACS_COMBINATIONS", 40))
FEATURES = "x,copy,curved,outlier,gaps,flag,count,rare,constant,city"
CHOICES = {
    "measure": ["pearson", "spearman", "kendall", "sirs", "mdc", "mv", "pearson,dcor"],
    "method": ["centered", "sas"],
    "weights": ["equal", "inverse-variance"],
    "segments": [2, 5],
    "repeats": [2],
    "segment_by": ["site"],
    "groups": ["person"],
    "given": ["age", "age,sex", "sex,region"],
    "categorical": ["city", "city,count"],
    "missingness": [True],
    "rank_by": ["p-value"],
    "joint": [True],
    "where": ["age > 30", "region != 'north' OR sex = 1", "gaps IS NOT NULL"],
    "null_values": ["-999"],
}
RULES = [{}, {"top_k": 3}, {"fdr": 0.2}, {"threshold": 0.05}, {"auxiliary": 5}]
LABELS = [
    *({"label": name} for name in ("y", "y", "skewed", "event", "kind")),
    {"label": "kind", "per_class": True},
    {"label": "grade", "label_type": "classes"},
    {"label": "time", "event": "event"},
    {"labels": "y,of_women,event"},
]


def untidy_table(seed):
    """The table has near-copies, outliers, gaps, a code for missing, a rare class and sites that differ."""
    draw = np.random.default_rng(seed)
    rows = int(draw.choice([24, 90, 300]))
    x, noise, other = draw.normal(size=(3, rows))
    site, sex = draw.choice(3, rows, p=[0.5, 0.35, 0.15]), draw.integers(0, 2, rows)
    y = x + other**2 / 2 + noise + site / 2

    def with_gaps(values, share):
        return np.where(draw.random(rows) < share, np.nan, values)

    features = {
        "x": x * (1 + 3 * (site == 1)),
        "copy": x + draw.normal(size=rows) / 50,
        "curved": other,
        "outlier": np.where(np.arange(rows) % 40 == 7, -999, draw.normal(size=rows)),
        "gaps": with_gaps(y + 2 * draw.normal(size=rows), 0.4),
        "flag": np.where(y > 1.5, 1.0, np.nan),
        "count": draw.poisson(np.exp(x / 2)).clip(0, 4),
        "rare": (np.arange(rows) == 3) * 1.0,
        "constant": 2.0,
        "city": draw.choice(np.array(["Oslo", "Lima", "Pune", None]), rows),
    }
    labels = {
        "y": with_gaps(y, 0.05),
        "skewed": np.exp(2 * y),
        "event": (y + draw.normal(size=rows) > 1.5) * 1,
        "kind": np.where(np.arange(rows) % 29 == 1, "rare", np.where(y > 1, "high", "low")),
        "grade": y.clip(0, 2).round().astype(int),
        "time": np.exp(-y / 2).round(1) + 0.1,
        "of_women": np.where(sex == 1, y + other, np.nan),
    }
    others = {
        "site": site,
        "person": draw.integers(0, rows // 3, rows),
        "age": with_gaps(draw.integers(20, 70, rows), 0.03),
        "sex": sex,
        "region": draw.choice(["north", "south", "west"], rows),
    }
    return pd.DataFrame(features | labels | others)


def random_options(seed):
    draw = random.Random(seed)
    options = {name: draw.choice(CHOICES[name]) for name in draw.sample(list(CHOICES), draw.randint(1, 4))}
    features = FEATURES if "categorical" in options else FEATURES.removesuffix(",city")
    return options | draw.choice(RULES) | draw.choice(LABELS) | {"features": features}


def outcome(source, **options):
    """The outcome is None where the run is refused."""
    try:
        return screen(source, **options)
    except ScreeningError:
        return None


def assert_agree(found, expected, options):
    assert (found is None) == (expected is None), options
    if expected is None:
        return
    order = [name for name in ("label", "measure", "feature") if name in expected.scores]
    ours, theirs = (each.scores.sort_values(order) for each in (found, expected))
    for column in (*order, "status", "n"):
        assert ours[column].tolist() == theirs[column].tolist(), (column, options)
    assert_allclose(ours["score"], theirs["score"], rtol=1e-6, atol=1e-7, err_msg=str(options))
    assert_allclose(ours["p_value"], theirs["p_value"], rtol=1e-4, atol=1e-200, err_msg=str(options))


@pytest.mark.parametrize("seed", sorted({*range(CASES), 262}))
def test_every_source_agrees(tmp_path, seed):
    table, options = untidy_table(seed), random_options(seed)
    expected = outcome(table, output=tmp_path / "out", export=tmp_path / "small", **options)
    if expected is not None:
        assert acs_spark.load(tmp_path / "out").retained_features == expected.retained_features
        assert (
            list(pd.read_parquet(tmp_path / "small"))[: len(expected.retained_features)] == expected.retained_features
        )
        assert repr(expected) and expected._repr_html_()
    table.to_parquet(tmp_path / "t.parquet", row_group_size=50)
    table.to_csv(tmp_path / "t.csv", index=False)
    for source in (pa.table(table), tmp_path / "t.parquet", tmp_path / "t.csv"):
        assert_agree(outcome(source, engine="local", **options), expected, (source, options))


@pytest.mark.parametrize("seed", range(CASES, CASES + CASES // 10))
def test_spark_agrees_on_every_route(spark, tmp_path, seed):
    table, options = untidy_table(seed), random_options(seed)
    expected = outcome(table, **options)
    folder = write_parts(table, tmp_path / "parts", [len(table) // 3])
    for source in (folder, spark.read.parquet(str(folder)).where("rand(0) < 2")):
        found = outcome(source, **options)
        if found is not None and expected is not None:  # the files list their columns in other orders
            assert sorted(found.scores["feature"]) == sorted(expected.scores["feature"])
        assert_agree(found, expected, options)


@pytest.mark.slow
@pytest.mark.parametrize("seed", sorted({*range(CASES), 147, 163}))
def test_combined_sites_equal_one_run_or_are_refused(seed):
    table = untidy_table(seed)
    options = {name: value for name, value in random_options(seed).items() if name in {*CHOICES, "features"}}
    options = {
        name: options[name] for name in options.keys() - {"segments", "repeats", "segment_by", "groups", "joint"}
    }
    options |= random.Random(seed).choice(LABELS[:7])
    sites = [outcome(rows, keep_components=True, **options) for _, rows in table.groupby("site")]
    whole = outcome(table, segment_by="site", **options)
    if whole is None or None in sites:
        return
    try:
        combined = acs_spark.combine(sites)
    except ScreeningError as error:
        assert "differ in their kind of label" in str(error)
    else:
        if any("its own residuals" in note for note in combined.warnings):  # it says why its p-values differ
            combined.scores["p_value"] = whole.scores["p_value"]
        assert_agree(combined, whole, options)
