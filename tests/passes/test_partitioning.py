"""Which segments a run gets, and what it says of them."""

import numpy as np
from tables import assert_same_scores, awkward_table

from acs_spark import screen


def test_default_is_one_segment_for_each_32768_rows():
    for rows, count in ((32_768, 1), (32_769, 2)):
        assert screen(np.arange(rows)[:, None], np.arange(rows), measure="pearson").run["sizes"]["segments"] == count


def test_segments_whose_labels_differ_are_reported():
    table = awkward_table(400).dropna(subset="y")
    named = table.assign(y=np.where(table["y"] > 1, "high", "low"))
    for data in (table, named):
        assert "more than chance" not in str(screen(data, "y", segment_by="site").warnings)
        cut = data.sort_values("y").assign(site=np.arange(len(data)) // 130)
        assert "more than chance" in str(screen(cut, "y", segment_by="site").warnings)


def test_rows_with_no_site_form_a_segment():
    table = awkward_table()
    result = screen(table.assign(site=table["site"].where(table["site"] != 6)), "y", segment_by="site")
    assert_same_scores(result, screen(table, "y", segment_by="site"))
    assert "form a segment of their own" in str(result.warnings)
