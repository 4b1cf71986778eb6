"""Which columns a run reads."""

import numpy as np
import pytest
from tables import assert_same_scores, signal_table

from acs_spark import ScreeningError, ScreeningWarning, screen

TABLE = signal_table(60, 3)


def test_names_match_loosely_when_that_is_unambiguous():
    table = TABLE.rename(columns={"y": " Critical_Temp", "x0": "Mass"})
    assert screen(table, "critical_temp", features=["mass "]).retained_features == ["Mass"]
    with pytest.raises(ScreeningError, match="Did you mean ' Critical_Temp'"):
        screen(table, "critcal_temp")
    with pytest.raises(ScreeningError, match="could mean any of 'Mass', 'MASS'"):
        screen(table.assign(MASS=1), "mass")


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"features": "x*"}, ["x[1]", "x1", "x2"]),
        ({"features": "x[1]"}, ["x[1]"]),
        ({"features": "a,b"}, ["a,b"]),
        ({"features": "x2,x1"}, ["x1", "x2"]),
        ({"features": ["x1", "a*"], "exclude": "x*"}, ["x1", "a,b"]),
        ({"features": "*", "exclude": ["x?"]}, ["x[1]", "a,b"]),
    ],
)
def test_an_exact_name_wins_over_a_pattern(options, expected):
    table = signal_table(20, 4).set_axis(["x[1]", "x1", "x2", "a,b", "y"], axis=1)
    scores = screen(table, "y", **options).scores
    assert scores["feature"].tolist() == expected
    assert scores["feature_index"].tolist() == list(range(len(expected)))


def test_skipped_columns_and_dropped_rows_are_reported():
    table = TABLE.assign(name="a", y=TABLE["y"].mask(TABLE.index < 3).mask(TABLE.index == 9, np.inf))
    with pytest.warns(ScreeningWarning) as caught:
        result = screen(table, "y", segments=3)
    expected = [
        "Skipped 1 non-numeric column: 'name'. To screen text as categories, give --categorical auto.",
        "Dropped 4 rows with no label, 1 of them with an infinite one.",
    ]
    assert [str(warning.message) for warning in caught] == result.warnings == expected
    assert_same_scores(result, screen(TABLE.drop([0, 1, 2, 9]), "y", segments=3))
