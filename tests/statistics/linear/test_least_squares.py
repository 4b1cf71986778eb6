"""--given with `pearson`, against one regression for each feature."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats
from tables import assert_same_scores, sources_of

import acs_spark
from acs_spark import ScreeningError, screen
from acs_spark.studies.covariates import LABELS, null_p_values

GIVEN = ["age", "batch"]
OPTIONS = {"given": GIVEN, "categorical": "batch", "measure": "pearson"}


def regression(x, y, covariates):
    """The effect, its standard error, the partial correlation, the p-value and the rows."""
    rows = np.isfinite(np.column_stack([x, y, covariates])).all(axis=1)
    x, y, others = x[rows], y[rows], np.column_stack([np.ones(rows.sum()), covariates[rows]])
    design = np.column_stack([x - x.mean(), others])
    effects, _, rank, _ = np.linalg.lstsq(design, y, rcond=1e-11)
    freedom = len(y) - rank
    error = np.sqrt(((y - design @ effects) ** 2).sum() / freedom * (np.linalg.pinv(design, 1e-11)[0] ** 2).sum())
    t = effects[0] / error
    return effects[0], error, t / np.sqrt(t * t + freedom), 2 * stats.t.sf(abs(t), freedom), len(y)


def assert_regressions(scores, features, y, covariates, *, student=True):
    expected = np.array([regression(np.asarray(x, float), np.asarray(y), covariates) for x in features])
    assert_allclose(scores[["effect", "std_error", "signed"]], expected[:, :3], rtol=1e-7)
    assert scores["n"].tolist() == expected[:, 4].tolist()
    if student:
        assert_allclose(scores["p_value"], expected[:, 3], rtol=1e-7)


def study(rows=300, seed=0):
    random = np.random.default_rng(seed)
    age, batch, noise = random.normal(50, 10, rows), random.choice(list("abcd"), rows), random.normal(size=(7, rows))
    table = pd.DataFrame(
        {
            "dose": noise[0] + age / 10,
            "genotype": random.binomial(2, 0.3, rows).astype(np.int8),
            "few_gaps": np.where(random.random(rows) < 0.1, np.nan, noise[1]),
            "many_gaps": np.where(random.random(rows) < 0.7, np.inf, noise[2]),
            "not_in_batch_a": np.where(batch == "a", np.nan, noise[3]),
            "far_from_zero": 1e6 + noise[4],
            "age": age,
            "batch": batch,
        }
    )
    table["y"] = table["dose"] / 3 - table["genotype"] / 2 + age / 20 + (batch == "b") + noise[5]
    table["z"] = noise[6] - table["dose"]
    table.loc[[3, 9], "y"] = table.loc[[5, 9], "age"] = np.nan
    return table


def assert_study(scores, table, label="y", **settings):
    covariates = pd.get_dummies(table[GIVEN], dtype=float).to_numpy()
    assert_regressions(scores, [table[name] for name in scores["feature"]], table[label], covariates, **settings)


@pytest.mark.parametrize("segments", [{}, {"segments": 7, "repeats": 2}, {"segments": 60, "method": "centered"}])
def test_it_is_one_regression_whatever_the_segments(segments):
    result = screen(table := study(), "y", exclude="z", **OPTIONS, **segments)
    assert_study(result.scores, table)
    assert any("Left out 1 of the rows" in note for note in result.warnings)
    assert "std_error" in repr(result)


def test_every_source_gives_it(tmp_path, spark):
    for source, options in sources_of(table := study(), tmp_path, spark):
        scores = screen(source, labels="y,z", segments=5, **OPTIONS, **options).scores
        for label in "yz":
            assert_study(scores[scores["label"] == label], table, label)


@pytest.mark.parametrize("kind", ["int8 by row", "int8 by column", "int16", "float32", "sparse", "coded gaps"])
def test_genotypes_in_any_layout(kind):
    anndata, random = pytest.importorskip("anndata"), np.random.default_rng(0)
    x, sheet = random.binomial(2, 0.2, (203, 140)), pd.DataFrame(random.normal(size=(203, 3)), columns=list("aby"))
    sheet.loc[7, "y"], is_gap = np.nan, (random.random(x.shape) < 0.05) & (kind == "coded gaps")
    stored = {
        "int8 by column": np.asfortranarray(x, np.int8),
        "int16": x.astype(np.int16),
        "float32": x.astype(np.float32),
        "sparse": sparse.csr_matrix(x),
    }.get(kind, np.where(is_gap, 3, x).astype(np.int8))
    options = {"null_values": "3"} if is_gap.any() else {}
    result = screen(anndata.AnnData(stored, sheet.rename(str)), "y", given="a,b", measure="pearson", **options)
    assert_regressions(result.scores, np.where(is_gap, np.nan, x).T, sheet["y"], sheet[["a", "b"]].to_numpy())


def test_a_feature_that_lacks_the_label_s_outlier_keeps_its_digits():
    table = study().drop(columns="z")
    table.loc[0, ["y", "few_gaps"]] = 1e9, np.nan
    assert_study(screen(table, "y", **OPTIONS).scores, table, student=False)


def test_what_the_covariates_determine_has_no_effect():
    table = study().drop(columns="z").assign(months=lambda t: 12 * t["age"], is_b=lambda t: t["batch"] == "b", flat=1.0)
    scores = screen(table, "y", **OPTIONS).scores.set_index("feature").loc[["months", "is_b", "flat"]]
    assert scores["status"].tolist() == ["undefined", "undefined", "constant"]
    assert scores[["effect", "std_error", "p_value"]].isna().all(axis=None)


def test_sites_combine_into_one_regression_though_their_levels_differ(tmp_path):
    table = study(600)
    is_first = (table["batch"] == "a") | ((table["batch"] != "d") & (table["age"] < 50))
    for name, rows in {"first": is_first, "second": ~is_first}.items():
        screen(table[rows], labels="y,z", keep_components=True, output=tmp_path / name, **OPTIONS)
    scores = acs_spark.combine([tmp_path / "first", tmp_path / "second"]).scores
    for label in "yz":
        assert_study(scores[scores["label"] == label], table, label)


def test_groups_change_only_the_p_values():
    random = np.random.default_rng(0)
    who = np.repeat(np.arange(60), 20)
    x = random.normal(size=(60, 201))[who] + random.normal(size=(1200, 201)) / 3
    table = pd.DataFrame(x[:, 1:]).add_prefix("x").assign(age=random.normal(size=1200), who=who, y=x[:, 0] + x[:, 1])
    options = {"given": "age", "measure": "pearson"}
    by_row, by_group = screen(table, "y", exclude="who", **options), screen(table, "y", groups="who", **options)
    assert_allclose(by_group.scores["effect"], by_row.scores["effect"])
    assert by_group.scores["p_value"][0] < 1e-4
    assert (by_group.scores["p_value"][1:] < 0.01).sum() <= 6 < 60 < (by_row.scores["p_value"][1:] < 0.01).sum()
    assert any("std_error counts the rows as independent" in note for note in by_group.warnings)


def test_gaps_count_as_evidence_with_missingness():
    table = study().drop(columns="z")
    table["hidden"] = table["far_from_zero"].where(table["y"] < table["y"].median())
    plain, with_gaps = (screen(table, "y", missingness=flag, **OPTIONS).scores.iloc[-1] for flag in (False, True))
    assert with_gaps["p_value"] < 1e-10 < 1e-3 < plain["p_value"]
    assert with_gaps["effect"] == plain["effect"]


def test_decoys_leave_the_scores_as_they_are():
    table = study().drop(columns=["z", "many_gaps"])  # decoys on few rows score high
    result = screen(table, "y", auxiliary=60, **OPTIONS)
    assert_same_scores(result, screen(table, "y", **OPTIONS))
    assert {"dose", "genotype"} <= set(result.retained_features)
    assert "far_from_zero" not in result.retained_features


@pytest.mark.slow
@pytest.mark.parametrize("kind", LABELS)
def test_rare_variants_keep_the_level(kind):
    found = [null_p_values(np.random.default_rng(seed), kind, 1000, 4000) for seed in range(5)]
    ours, student = ((np.concatenate(p_values) < 1e-3).sum() for p_values in zip(*found, strict=True))
    assert ours <= stats.poisson.ppf(0.999, 20)
    assert student == ours if kind == "normal" else student > 3 * 20


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"event": "died"}, "--event"),
        ({"measure": "pearson,mdc"}, "mdc"),
        ({"categorical": "batch,genotype"}, "genotype"),
        ({"given": "name", "categorical": "name"}, "limit of 500 covariates"),
    ],
)
def test_what_is_refused(options, message):
    table = study(1800).assign(died=1, name=lambda t: (t.index // 3).astype(str), y=lambda t: t["y"].abs())
    with pytest.raises(ScreeningError, match=message):
        screen(table, "y", **OPTIONS | options)


@pytest.mark.parametrize("measure", ["pearson", "mdc"])
def test_a_given_column_is_dropped_for_a_label_in_whose_rows_it_is_constant(measure):
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(400, 5)), columns=["x0", "x1", "age", "height", "cycle"])
    table = table.assign(sex=np.arange(400) % 2, cycle=(table["cycle"] + table["x0"]).where(np.arange(400) % 2 == 1))
    both = screen(table, labels="height,cycle", given="age,sex", measure=measure)
    alone = screen(table, "cycle", given="age", measure=measure, features="x?")
    assert_allclose(both.scores.query("label == 'cycle'")[["score", "p_value"]], alone.scores[["score", "p_value"]])
    assert (
        "cycle: --given column 'sex' is constant where this label is present, so it is dropped for it." in both.warnings
    )


def test_too_many_numeric_covariates_are_not_called_levels():
    table = (
        pd.DataFrame(np.random.default_rng(0).normal(size=(600, 501)))
        .add_prefix("c")
        .assign(x=np.arange(600) % 7, y=range(600))
    )
    with pytest.raises(ScreeningError, match="names 501 columns, past the limit of 500"):
        screen(table, "y", given="c*", measure="pearson")
