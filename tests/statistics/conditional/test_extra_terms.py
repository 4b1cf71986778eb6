import numpy as np
import pandas as pd
import pytest

from acs_spark import screen
from acs_spark.statistics.conditional.extra_terms import choose_terms
from acs_spark.statistics.label_kinds import LabelKind
from acs_spark.statistics.regression import Given, basis_of
from acs_spark.studies.long_tables import ECHOES, MEANS, echo_table


@pytest.mark.parametrize("shape", MEANS)
def test_echoes_of_what_splines_miss_stay_out(shape):
    table, options = echo_table(np.random.default_rng(0), shape, 20_000)
    retained = screen(table, "y", fdr=0.1, segments=2, **options).scores["retained"]
    assert retained[:ECHOES].sum() <= 6 and retained[ECHOES:].sum() >= 9


def test_a_joint_set_takes_no_echo():
    table, options = echo_table(np.random.default_rng(0), "product", 3000)
    assert sorted(
        screen(table.drop(columns=list(map(str, range(52, 60)))), "y", joint=True, **options).retained_features
    ) == ["50", "51"]


def test_a_step_is_cut_at_the_very_row():
    random = np.random.default_rng(0)
    z = random.normal(size=(1, 50_000))
    step = choose_terms(9.0 * (z[0] > 0.3) + random.normal(size=50_000), Given(z, np.array([False])), LabelKind())
    assert (step.of(Given(z, np.array([False])))[0] == (z[0] > 0.3)).all()


def test_absorbed_levels_give_the_residuals_of_indicators():
    random = np.random.default_rng(1)
    values = np.array([random.integers(0, 60, 900), random.integers(0, 50, 900), random.random(900) < 0.5]) + 0.0
    y, design = random.normal(size=(1, 900)), pd.get_dummies(pd.DataFrame(values.T).astype(str)).to_numpy(float)
    expected = y[0] - design @ np.linalg.lstsq(design, y[0], rcond=None)[0]
    np.testing.assert_allclose(basis_of(Given(values, np.ones(3, bool))).residuals(y)[0], expected, atol=1e-6)


def test_every_class_counts():
    random = np.random.default_rng(2)
    y, x = np.append(random.integers(0, 19, 3000), [19] * 40), random.normal(size=(3040, 10))
    x[y == 19, 4] += 1.5
    assert screen(x, y, label_type="classes", given="x0", fdr=0.01).retained_features == ["x4"]


def test_a_feature_is_set_aside_only_if_nothing_of_its_own_is_left():
    z, own, noise = np.random.default_rng(3).normal(size=(3, 3000))
    table = pd.DataFrame(
        {"z": z, "close": z + own / 200, "cube": z**3, "single": np.float32(3 * z), "y": z**3 / 5 + own + noise}
    )
    p_values = screen(table, "y", given="z").scores.set_index("feature")["p_value"]
    assert p_values["close"] < 1e-50 and p_values["cube"] == p_values["single"] == 1


def test_what_cannot_be_adjusted_for_brings_a_warning():
    random = np.random.default_rng(4)
    batch, z, x, noise = random.integers(0, 60, 20_000), *random.normal(size=(3, 20_000))

    def warnings_of(given, mean, **options):
        return " ".join(screen(pd.DataFrame({"g": given, "x": x}), mean + noise, given="g", **options).warnings)

    assert "name the column in --categorical" in warnings_of(batch, random.normal(size=60)[batch])
    assert "missing in some rows: g (20.0%)" in warnings_of(np.where(np.arange(20_000) % 5, z, np.nan), z)
    assert "still improving" in warnings_of(z, 3 * np.sin(60 * z))
    assert warnings_of(batch, np.sqrt(batch)) == ""
