"""A notice has a code, a message and all of its features, in the result and in run.json."""

import json
import pickle
import re
from typing import get_args

import numpy as np
import pytest
from tables import ROOT, signal_table

import acs_spark
from acs_spark import screen
from acs_spark.notices import Code


def features_by_code(result):
    return {notice["code"]: notice["features"] for notice in result.notices}


def untidy_table():
    table = signal_table(400, 30)
    coded = {f"x{place}": table[f"x{place}"].where(table.index % 20 > 0, -999.0) for place in range(5, 30)}
    return table.assign(**coded, leak=2 * table["y"], words="a", y=table["y"].where(table.index > 3))


def test_a_notice_names_all_of_its_features(tmp_path):
    with pytest.warns(acs_spark.ScreeningWarning) as issued:
        result = screen(untidy_table(), "y", top_k=3, output=tmp_path / "out")
    assert features_by_code(result) == {
        "skipped-columns": ["words"],
        "dropped-rows": [],
        "missing-code": [f"x{place}" for place in range(5, 30)],
        "leakage": ["leak"],
    }
    assert "and 15 more" in result.warnings[2]
    assert [notice["message"] for notice in result.notices] == result.warnings == [str(each.message) for each in issued]
    stored = json.loads((tmp_path / "out" / "run.json").read_text())
    assert stored["notices"] == result.notices == acs_spark.load(tmp_path / "out").notices
    assert pickle.loads(pickle.dumps(result)).notices == result.select(top_k=1).notices == result.notices


def test_two_labels_that_give_one_message_pool_their_features():
    table = signal_table(400, 12)
    # Each label lacks the rows in which one of the last two columns has the code.
    for place in range(10):
        table.loc[[10, 11], f"x{place}"] = -999.0
    table.loc[[0, 1], "x10"] = -999.0
    table.loc[[2, 3], "x11"] = -999.0
    table = table.assign(z=table["y"].where(table.index > 1), y=table["y"].where(~table.index.isin([2, 3])))
    (notice,) = (each for each in screen(table, labels="y,z").notices if each["code"] == "missing-code")
    assert notice["features"] == [f"x{place}" for place in range(12)]


def test_select_adds_its_notice_to_a_joint_result():
    joint = screen(untidy_table().drop(columns="leak"), "y", joint=True)
    chosen = joint.select(top_k=3)
    assert [notice["code"] for notice in chosen.notices] == [*(each["code"] for each in joint.notices), "joint-dropped"]
    assert [notice["message"] for notice in chosen.notices] == chosen.warnings


def test_a_combined_result_has_its_own_notices():
    table = signal_table()
    sites = [screen(rows, "y", keep_components=True) for rows in (table[:200], table[200:].drop(columns="x5"))]
    assert features_by_code(acs_spark.combine(sites)) == {"absent-features": ["x5"]}


def test_the_warnings_of_an_earlier_format_are_unclassified_notices():
    results = [acs_spark.load(path.parent) for path in sorted((ROOT / "tests" / "stored").glob("[123]/*/run.json"))]
    assert any(result.warnings for result in results)
    for result in results:
        assert result.notices == [{"code": "unclassified", "message": each, "features": []} for each in result.warnings]


def test_the_manual_lists_every_code_and_every_code_is_used():
    listed = re.findall(r"(?m)^\| `([a-z-]+)` \|", (ROOT / "docs" / "notices.md").read_text("utf-8"))
    assert sorted(listed[3:]) == sorted(get_args(Code))  # The first three are the fields of a notice.
    source = "".join(
        path.read_text("utf-8") for path in (ROOT / "acs_spark").rglob("*.py") if path.name != "notices.py"
    )
    assert set(re.findall(r'Notice\(\s*"([a-z-]+)"', source)) == set(get_args(Code))


def test_a_run_with_nothing_to_say_has_no_notice():
    x = np.random.default_rng(0).normal(size=(300, 5))
    assert screen(x, x[:, 0] + x[:, 1], top_k=2).notices == []
