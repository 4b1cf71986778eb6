"""The state that each analysis makes is the one that its layout declares, and a plan never changes."""

import dataclasses

import numpy as np
import pytest
from tables import signal_table

from acs_spark import screen
from acs_spark.passes.outcome import Outcome
from acs_spark.statistics.state import Moments

CASES = {
    "every measure": {"label": "kind", "measure": "pearson,kendall,spearman,sirs,dcor,mv,mdc", "segments": 2},
    "classes": {"label": "kind", "label_type": "classes", "measure": "dcor,mv"},
    "two classes": {"label": "flag", "segments": 2, "weights": "inverse-variance"},
    "survival": {"label": "time", "event": "flag", "measure": "mdc,pearson", "segments": 2},
    "few groups": {"label": "y", "groups": "who", "segments": 2},
    "groups and classes": {"label": "kind", "label_type": "classes", "groups": "who", "segments": 2},
    "adjusted": {"label": "y", "given": "x2", "segments": 2},
    "adjusted classes": {"label": "kind", "label_type": "classes", "given": "x2"},
    "least squares": {"label": "y", "given": "x2,city", "measure": "pearson", "missingness": True},
    "least squares of a class": {"label": "flag", "given": "x2", "measure": "pearson", "groups": "who"},
    "per class": {"label": "kind", "per_class": True, "measure": "dcor", "segments": 2},
    "per class, adjusted": {"label": "kind", "per_class": True, "given": "x2"},
}


def table():
    rows = signal_table(400, 4)
    return rows.assign(
        x3=rows["x3"].where(rows["x0"] > -1),
        kind=rows["y"].rank() // 134,
        flag=(rows["y"] > 1) * 1,
        time=np.exp(rows["y"] / 2),
        who=np.arange(400) // 20,
        city=np.array(["a", "b", "c"])[np.arange(400) % 3],
    )


def states_of(monkeypatch, options):
    found = []
    add = Outcome.add

    def watched(outcome, features, summary):
        found.append((outcome.plan, summary.state))
        add(outcome, features, summary)

    monkeypatch.setattr(Outcome, "add", watched)
    screen(table(), features="x0,x1,x3", **options)
    return found


@pytest.mark.parametrize("case", CASES)
def test_a_state_has_the_declared_quantities_and_axes(monkeypatch, case):
    # A state that may be stored is never condensed. Groups cannot be stored, so theirs is seen condensed.
    can_be_stored = not {"groups", "event"} & CASES[case].keys()
    for plan, state in states_of(monkeypatch, CASES[case] | {"keep_components": can_be_stored}):
        declared = plan.analysis.layout.averages
        always = {key for key, average in declared.items() if average.presence == "always" and not average.is_condensed}
        assert always <= state.averages.keys() <= declared.keys()
        for key, average in state.averages.items():
            shapes = {name: (*(axis.size for axis in each.axes), 3) for name, each in declared[key].quantities.items()}
            assert {name: values.shape for name, values in average.means.items()} == shapes, key


@pytest.mark.parametrize("case", ["every measure", "classes", "adjusted", "adjusted classes", "per class"])
def test_the_width_counts_the_numbers_of_a_state(monkeypatch, case):
    for plan, state in states_of(monkeypatch, CASES[case] | {"keep_components": True}):
        usual = [average for key, average in state.averages.items() if not key.startswith("gaps")]
        numbers = sum(values.size for average in usual for values in (average.weight, *average.means.values()))
        assert plan.analysis.layout.width == len(Moments._fields) + numbers / 3


def test_a_plan_and_its_analysis_are_frozen(monkeypatch):
    ((plan, _),) = states_of(monkeypatch, CASES["least squares"])
    assert len(plan.analysis.covariates) == 4  # The number, and the three levels that the fit has found.
    with pytest.raises(dataclasses.FrozenInstanceError):
        plan.route = None
    with pytest.raises(dataclasses.FrozenInstanceError):
        plan.analysis.fitted = None
