"""Categorical features."""

import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from tables import assert_same_scores, random_partitions, sources_of

from acs_spark import ScreeningError, screen

random = np.random.default_rng(0)
LEVEL = random.integers(0, 5, 90)
TABLE = pd.DataFrame(
    {
        "word": np.array(["None", "b", "c", "d", "é"])[LEVEL],
        "number": random.normal(size=90),
        "gaps": random.choice(np.array(["u", "v", "w", None], object), 90),
        "zip": random.choice([10, 20, 35, 99_999], 90),
        "same": "one",
        "name": [f"row {index}" for index in range(90)],
        "y": (np.array([0, 3, 1, 3, 0])[LEVEL] + random.normal(size=90)).round(),
    }
)
OPTIONS = {"categorical": "auto,zip", "measure": "dcor,mdc", "segments": 3}


@pytest.mark.parametrize("method", oracle.METHODS)
@pytest.mark.parametrize("label_type", ["auto", "classes"])
def test_against_the_oracle(method, label_type):
    result = screen(TABLE, "y", method=method, label_type=label_type, **OPTIONS)
    for _, found in result.scores.iterrows():
        is_category, x = found["feature"] != "number", TABLE[found["feature"]]
        x = np.where(x.isna(), np.nan, pd.factorize(x)[0]) if is_category else x.to_numpy()
        settings = {"nominal": label_type == "classes", "categories": is_category}
        expected = oracle.score(
            x, TABLE["y"].to_numpy(), random_partitions(TABLE["y"], 3), found["measure"], method, **settings
        )
        assert_allclose(found["score"], expected, rtol=1e-9, atol=1e-12)
    assert result.scores["status"].tolist()[:5] == ["ok"] * 4 + ["constant"]
    assert result.run["input"]["skipped_columns"] == ["name"]
    assert "Skipped 'name' as an identifier" in result.warnings[-1]


def test_every_source_agrees(spark, tmp_path):
    expected = screen(TABLE, "y", **OPTIONS, auxiliary=9)
    coded = TABLE.astype(dict.fromkeys(["word", "zip"], "category"))
    assert_same_scores(screen(coded, "y", **OPTIONS | {"categorical": "auto"}), expected)
    for data, options in sources_of(TABLE, tmp_path, spark):
        result = screen(data, "y", **OPTIONS, **options, auxiliary=9)
        assert_same_scores(result, expected)
        result.write(tmp_path / "out", overwrite=True)
        assert sorted(result.run["effects"][0]["bins"]) == sorted(set(TABLE["word"]))


@pytest.mark.slow
@pytest.mark.parametrize("label", ["log-normal", "rare class"])
def test_p_values_hold_for_rare_levels(label):
    random = np.random.default_rng(1)
    x = np.minimum(random.zipf(np.linspace(1.3, 4, 20_000), (200, 20_000)), 60)
    y = random.lognormal(0, 1.5, 200) if label == "log-normal" else np.arange(200) < 8
    for _, scores in screen(x, y, categorical="x*", measure="dcor,mdc").scores.groupby("measure"):
        for level in (1e-3, 1e-4):
            assert (scores["p_value"] <= level).sum() <= stats.binom.isf(1e-3, 20_000, 2 * level)


def test_categories_join_a_set_and_can_be_given():
    random = np.random.default_rng(2)
    town, x, noise = random.integers(0, 15, 900), *random.normal(size=(2, 900))
    table = pd.DataFrame(
        {
            "town": town.astype(str),
            "region": (town // 5).astype(str),
            "x": x,
            "y": 2 * np.sin(town) + town // 5 + x + noise / 2,
        }
    )
    steps = screen(table, "y", categorical="auto", joint=True).steps.set_index("feature")
    assert steps["stands_for"].to_dict() == {"town": ["region"], "x": []}
    assert screen(table, "y", categorical="auto", given="town", fdr=0.01).retained_features == ["x"]


def test_a_measure_that_needs_an_order_names_those_that_do_not():
    with pytest.raises(ScreeningError, match=r"kendall needs features in an order.*dcor or mdc"):
        screen(TABLE, "y", categorical="auto", measure="kendall")
