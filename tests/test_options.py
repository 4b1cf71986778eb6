"""Options, and the mistakes that stop a run."""

import numpy as np
import pytest
from scipy import sparse
from tables import assert_same_scores, signal_table

from acs_spark import ScreeningError, limits, screen

TABLE = signal_table(60, 3)


def test_null_values_apply_to_numbers_in_any_format():
    table = TABLE.astype("float32").mask(TABLE.abs() < 0.2)
    assert_same_scores(screen(table.fillna(-999.9), "y", null_values=-999.9), screen(table, "y"))


CLASSES = TABLE.assign(y=list("abc") * 20)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (TABLE[:0], {}, "input is empty"),
        (TABLE.assign(y=np.nan), {}, "missing in all 60 rows"),
        (TABLE[["y"]].assign(name="a"), {}, "no numeric feature.*'name'"),
        (TABLE.assign(name="a"), {"features": "name"}, "not numeric"),
        (TABLE.assign(x0=[1.5] * 59 + ["oops"]), {}, "'x0' is mostly numeric but holds 'oops'"),
        (TABLE, {"exclude": "z*"}, "'z\\*' is not in the input"),
        (TABLE, {"segments": 21}, "Use --segments 20 or fewer"),
        (TABLE, {"segment_by": "x0"}, "more than the rows allow"),
        (TABLE, {"measure": "mv"}, "different in nearly every row"),
        (CLASSES, {"measure": "kendall,dcor"}, "3 classes.*kendall cannot use.*dcor or mv"),
        (TABLE, {"measure": "dcorr"}, "Did you mean 'dcor'"),
        (TABLE, {"topk": 3}, "Did you mean 'top_k'"),
        (TABLE, {"top_k": 0, "fdr": 2, "method": "x"}, "(?s)at least 1.*one of 'acs'.*at most 1"),
        (TABLE, {"top_k": 3, "threshold": 0.1}, "at most one selection rule"),
        (TABLE, {"segments": 2.5}, "whole number"),
        (TABLE, {"threshold": float("nan")}, "must be a number"),
        (TABLE, {"repeats": 10**9}, "limit of 1,000"),
        (TABLE, {"segments": 10**12}, "limit of 1,000,000"),
        (TABLE, {"partitioning": "stored", "repeats": 2}, "needs random partitions"),
        (TABLE, {"delimiter": ";"}, "text files only"),
        (sparse.csr_matrix((60, 10**10)), {}, "past the limit"),
        ([[1, 2]], {}, "Cannot screen a list"),
    ],
)
def test_mistakes_name_their_cause(data, options, message):
    with pytest.raises(ScreeningError, match=message):
        screen(data, "y", **options)


def test_limits_on_segment_rows_and_classes(monkeypatch):
    monkeypatch.setattr(limits, "SEGMENT_ROWS", 25)
    with pytest.raises(ScreeningError, match="--segments 3 or more"):
        screen(TABLE, "y")
    monkeypatch.setattr(limits, "CLASSES", 2)
    with pytest.raises(ScreeningError, match="limit of 2 classes"):
        screen(CLASSES, "y")
