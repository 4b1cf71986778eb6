"""The generator, and the studies' findings in quick mode."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.datasets import load_diabetes
from sklearn.kernel_ridge import KernelRidge
from tables import assert_same_scores

from acs_spark import ScreeningError, screen
from acs_spark.engines.local import LocalEngine
from acs_spark.studies import reproduce, simulate, superconductors
from acs_spark.studies.base import score
from acs_spark.studies.decisions import Discovery
from acs_spark.studies.models import MODELS, generate
from acs_spark.studies.screening import summarize


@pytest.fixture
def study(tmp_path):
    def study(name, *arguments, folder="study"):
        reproduce.command([name, "--quick", "--output", str(tmp_path / folder), *map(str, arguments)])
        return pd.read_csv(tmp_path / folder / "records.csv")

    return study


@pytest.mark.parametrize("name", MODELS)
def test_models_have_their_covariance_and_depend_on_their_active_features(name):
    x, y = generate(name, 40_000, 30, seed=1)
    model, lags = MODELS[name], np.abs(np.subtract.outer(np.arange(30), np.arange(30)))
    assert_allclose(np.cov(x.T), model.correlation**lags, atol=0.035)
    p_values = screen(x, stats.rankdata(y)).scores["p_value"]
    assert p_values[list(model.active)].max() < 1e-10
    assert p_values[29] > 1e-4


def test_simulate_writes_the_same_rows_on_any_engine_and_layout(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(simulate, "_FILE_VALUES", 2000)
    for engine, layout in (("spark", "columns"), ("local", "array")):
        size = ["--model", "b", "--rows", "500", "--features", "12"]
        simulate.command([*size, "--engine", engine, "--layout", layout, "--output", str(tmp_path / layout)])
    columns, array = pd.read_parquet(tmp_path / "columns"), pd.read_parquet(tmp_path / "array")
    assert (len(list((tmp_path / "columns").glob("*.parquet"))), columns["y"].nunique()) == (4, 500)
    assert_array_equal(columns.drop(columns="y"), np.stack(array["features"]))
    assert_same_scores(*(screen(tmp_path / name, "y", engine="local") for name in ("columns", "array")), names=False)
    # One regression fits all the files, so they share their coefficients.
    assert np.linalg.lstsq(columns.drop(columns="y"), columns["y"], rcond=None)[1] / 500 == pytest.approx(1, abs=0.25)
    with pytest.raises(ScreeningError, match="already exists"):
        simulate.command(["--model", "a", "--output", str(tmp_path / "array")])


def test_studies_score_as_screen_does():
    x, y = generate("e", 300, 12, seed=0)
    found = score(x, y, [("sirs", method) for method in ("SAS", "rACS", "centered")], segments=6, seed=2)
    for method, options in (("SAS", {"method": "sas"}), ("rACS", {"repeats": 3}), ("centered", {"method": "centered"})):
        assert_array_equal(
            found["sirs", method].score, screen(x, y, measure="sirs", segments=6, seed=2, **options).scores["score"]
        )


@pytest.mark.slow
def test_acs_is_unbiased_where_sas_is_not_and_repeats_reduce_variance(study, tmp_path):
    estimates = study("estimation").query("segments == 180").groupby(["measure", "method"])["estimate"]
    errors_from_zero, spread = estimates.mean() / estimates.sem(), estimates.std()
    for measure in ("sirs", "dcor"):
        assert abs(errors_from_zero[measure, "ACS"]) < 3.5
        assert errors_from_zero[measure, "SAS"] > 20
        assert spread[measure, "rACS"] < spread[measure, "ACS"]
    assert estimates.mean()["kendall", "SAS"] > 5 * estimates.mean()["kendall", "ACS"]
    assert (tmp_path / "study" / "estimation.png").stat().st_size > 10_000


@pytest.mark.slow
def test_sas_keeps_far_too_much_and_centring_mends_sirs(study):
    table = summarize(study("screening")).loc["a", 30]
    assert table["ms"]["dcor", "SAS", 0.6] > 150
    assert table["ms"]["dcor", "ACS", 0.6] == table["ms"]["sirs", "centered", 0.6] == 8
    assert table["ssr"]["sirs", "centered", 0.8] > table["ssr"]["sirs", "ACS", 0.8]


@pytest.mark.slow
def test_p_values_hold_their_level_in_the_far_tail(study):
    """A million tests for each measure. The bounds are those of tests at twice the level, and at half of it."""
    records = study("calibration")
    for keys in (["measure"], ["measure", "feature", "label"], ["measure", "rows", "segments"]):
        sums = records.groupby(keys).sum(numeric_only=True)
        for level in (1e-3, 1e-4, 1e-5):
            assert (sums[str(level)] <= stats.binom.isf(1e-4, sums["tests"], 2 * level)).all()
    normal = records.query("feature == label == 'normal' and rows > 30").groupby("measure").sum(numeric_only=True)
    assert (normal["0.001"] >= stats.binom.ppf(1e-2, normal["tests"], 5e-4)).all()


@pytest.mark.slow
def test_fdr_on_word_counts_retains_no_noise_and_finds_rare_words(study):
    records = study("words")
    assert records["on_noise"].mean() < 0.3
    assert records.groupby(["label", "measure"])["found"].mean().min() > 0.5


@pytest.mark.slow
def test_fdr_finds_all_nine_and_holds_its_level(study):
    runs = study("discovery", "--repetitions", 40).query("rule == '--fdr 0.1'")
    assert runs["all_found"].mean() >= 0.95
    assert runs["proportion"].mean() <= 0.1 + 3 * runs["proportion"].sem()


@pytest.mark.slow
def test_inverse_variance_helps_with_noisy_sites_and_leaves_nulls_at_zero(study):
    records = study("weighting")
    top = records.query("sites == 'two noisy'").groupby(["measure", "weights"])["top"].mean()
    assert (top[:, "inverse-variance"] > top[:, "size"] + 0.2).all()
    nulls = records.query("weights == 'inverse-variance'").groupby(["sites", "measure"])[["null", "spread"]].mean()
    assert (nulls["null"].abs() < nulls["spread"] / 10).all()


def test_superconductor_study_runs_on_any_table_of_its_form(study, tmp_path):
    x, y = load_diabetes(return_X_y=True, as_frame=True)
    x.assign(critical_temp=y).to_csv(tmp_path / "train.csv", index=False)
    means = study("superconductors", "--data", tmp_path / "train.csv").groupby(["segments", "method"]).mean()
    assert means["size"][1, "rACS"] == 16
    assert means["rmse"][1, "ACS"] < y.std()
    assert superconductors.Sizes.of(21_263) == (20_000, 800, [10, 100, 200, 500])
    assert superconductors.Sizes.of(8506) == (8000, 320, [4, 40, 80, 200])


def test_kernel_ridge_on_all_atoms_is_scikit_learns(monkeypatch):
    monkeypatch.setattr(superconductors, "_PENALTIES", np.array([0.01]))
    x = np.random.default_rng(0).normal(0, 5, (60, 3))
    atoms, y = superconductors.gaussian_kernel(x, x), np.sin(x[:, 0] / 4)
    expected = KernelRidge(alpha=60 * 0.01, kernel="rbf", gamma=0.01).fit(x, y).predict(x)
    assert_allclose(atoms @ superconductors.kernel_ridge(atoms, atoms, y), expected, atol=1e-7)


def test_a_study_resumes_and_spreads_over_spark(spark, study, tmp_path, monkeypatch):
    on_spark = study("discovery", "--repetitions", 4, "--engine", "spark", folder="spark")
    repeat, done = Discovery.repeat, []

    def interrupted_once(self, setting, repetition):
        done.append(repetition)
        if done == [0, 1, 2]:
            raise KeyboardInterrupt
        return repeat(self, setting, repetition)

    monkeypatch.setattr(Discovery, "repeat", interrupted_once)
    arguments = Discovery(quick=True), tmp_path / "resumed", LocalEngine(False, 1), 4
    with pytest.raises(KeyboardInterrupt):
        reproduce.run_study(*arguments)
    pd.testing.assert_frame_equal(reproduce.run_study(*arguments), on_spark)
    assert done == [0, 1, 2, 2, 3]
    with pytest.raises(ScreeningError, match="other settings"):
        study("discovery", "--seed", 1, folder="resumed")


@pytest.mark.slow
def test_joint_finds_exactly_the_true_set(study):
    records = study("joint")
    assert records["missed"].sum() == 0
    assert records["exact"].mean() >= 0.8 > 0.3 > records["marginal"].mean()


@pytest.mark.slow
def test_given_holds_its_level_for_echoes(study):
    rates = study("echoes").groupby(["label", "features"])[["0.001", "0.0001"]].mean()
    for level in rates:
        assert rates[level].max() <= stats.binom.isf(1e-3, 4000, 2 * float(level)) / 4000
