"""Times to an event."""

import numpy as np
import oracle
import pandas as pd
import pytest
from lifelines import CoxPHFitter, NelsonAalenFitter
from tables import assert_matches_oracle, assert_same_scores, random_partitions, sources_of

from acs_spark import ScreeningError, screen
from acs_spark.labels import risk_table
from acs_spark.statistics.regression import Given, basis_of, martingale_residuals


def survival_table(rows):
    random = np.random.default_rng(0)
    linear, curved, censors, noise = random.normal(size=(4, rows))
    death, leaving = random.exponential(np.exp([-0.6 * linear - 0.5 * curved**2, -1.5 * censors]))
    features = {"linear": linear, "curved": curved, "censors": censors, "echo": linear + noise / 2}
    return pd.DataFrame(features | {"time": np.minimum(death, leaving).round(2), "died": death <= leaving})


TABLE = survival_table(90)


def test_scores_are_those_of_the_log_rank_scores():
    time, died = TABLE["time"].to_numpy(), TABLE["died"].to_numpy() * 1.0
    scores = oracle.log_rank_scores(time, died)
    hazard = NelsonAalenFitter(nelson_aalen_smoothing=False).fit(time, died).cumulative_hazard_at_times(time)
    np.testing.assert_allclose(scores, died - hazard, atol=1e-12)
    result = screen(TABLE, "time", event="died", measure="mdc,pearson", segments=3)
    assert_matches_oracle(result, TABLE.iloc[:, :4].assign(y=scores), random_partitions(time, 3), "acs")


def test_a_feature_that_affects_only_censoring_is_not_retained():
    table = survival_table(2000)
    assert "censors" in screen(table.drop(columns="died"), "time", fdr=0.01).retained_features
    result = screen(table, "time", event="died", fdr=0.01)
    assert (sorted(result.retained_features), result.run["options"]["measure"]) == (
        ["curved", "echo", "linear"],
        ["mdc"],
    )
    assert sorted(screen(table, "time", event="died", joint=True).retained_features) == ["curved", "linear"]
    assert screen(table, "time", event="died", given="linear", fdr=0.01).retained_features == ["curved"]


def test_every_source_and_spelling_of_the_event(spark, tmp_path):
    expected = screen(TABLE[1:], "time", event="died")
    table = TABLE.assign(died=np.where(TABLE.index == 0, None, np.where(TABLE["died"], "Yes", "no")))
    for data, options in [(TABLE[1:].astype({"died": int}), {}), *sources_of(table, tmp_path, spark)]:
        assert_same_scores(screen(data, "time", event="died", **options), expected)


def test_very_many_times_are_binned_in_the_same_way_in_any_order(monkeypatch):
    monkeypatch.setattr(risk_table, "MOST_TIMES", 300)
    time, event = np.random.default_rng(0).exponential(size=3000), np.arange(3000) % 3 > 0
    whole = risk_table.RiskTable.of(time, event * 1.0)
    merged = risk_table.RiskTable.of(time[:100], event[:100] * 1.0).merge(
        risk_table.RiskTable.of(time[100:], event[100:] * 1.0)
    )
    assert len(whole.times) <= 300
    assert (merged.hazard_at(time) == whole.hazard_at(time)).all()
    assert np.corrcoef(event - whole.hazard_at(time), event - time * 2 / 3)[0, 1] > 0.99


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"time": TABLE["time"] - 1}, {}, "negative time"),
        ({"died": TABLE["died"] + 1}, {}, "holds 2.0, which is not clearly yes or no"),
        ({"died": "dead"}, {}, "holds 'dead'"),
        ({"died": 0}, {}, "no events"),
        ({"time": "long"}, {}, "must be a time"),
        ({}, {"measure": "dcor"}, "only censoring. Use mdc or pearson"),
        ({}, {"keep_components": True}, "cannot be combined"),
    ],
)
def test_mistakes(change, options, message):
    with pytest.raises(ScreeningError, match=message):
        screen(TABLE.assign(**change), "time", event="died", **options)


def test_residuals_given_other_columns_are_those_of_a_cox_model():
    table = survival_table(90).assign(time=lambda table: table["time"] + np.arange(90) * 1e-5)
    model = CoxPHFitter().fit(table[["linear", "time", "died"]], "time", "died")
    expected = model.compute_residuals(table[["linear", "time", "died"]], "martingale")["martingale"].sort_index()
    scores = oracle.log_rank_scores(table["time"].to_numpy(), table["died"].to_numpy() * 1.0)
    basis = basis_of(Given(table[["linear"]].to_numpy().T, np.array([False])))
    found = martingale_residuals(scores, (table["died"].to_numpy() - scores).round(10), basis)
    np.testing.assert_allclose(found, expected, atol=0.05)  # ours has a light ridge


def test_an_event_may_be_an_array_or_a_field_of_the_label():
    random = np.random.default_rng(0)
    x = pd.DataFrame(random.normal(size=(80, 3))).add_prefix("x")
    table = x.assign(time=random.exponential(np.exp(x["x0"])), died=random.random(80) < 0.7)
    expected = screen(table, "time", event="died")
    for fields in (["died", "time"], ["time", "died"]):
        assert_same_scores(screen(x, table[fields].to_records(index=False)), expected)
    assert_same_scores(screen(x.to_numpy(), table["time"], event=table["died"].tolist()), expected)
    assert_same_scores(screen(table, "time", event=table["died"] * 1), expected)
    with pytest.raises(ScreeningError, match=r"The event has the shape \(3,\)"):
        screen(x, table["time"], event=[1, 0, 1])
    with pytest.raises(ScreeningError, match="--event must be the name of a column"):
        screen("t.parquet", "time", event=table["died"])
