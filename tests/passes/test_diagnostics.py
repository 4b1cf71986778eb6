"""Row counters and codes for missing, on each route."""

import numpy as np
import pytest
from tables import signal_table, write_parts

from acs_spark import screen

TABLE = signal_table(300, 3).sort_values("y", ignore_index=True)


@pytest.fixture(params=["memory", "parquet", "csv"])
def warnings_of(request, tmp_path, monkeypatch):
    monkeypatch.setattr("acs_spark.passes.routes.shuffle.WORK_ITEM_VALUES", 600)

    def warnings_of(table, **options):
        folder = tmp_path / str(len(list(tmp_path.iterdir())))
        data = table if request.param == "memory" else write_parts(table, folder, [100], request.param)
        return " ".join(screen(data, "y", engine="local", segments=4, **options).warnings)

    return warnings_of


def test_a_retained_row_counter_is_reported(warnings_of):
    rows = np.arange(300)
    for table in (
        TABLE.assign(id=rows),
        TABLE.assign(id=9000 - 10 * rows),
        TABLE.assign(id=rows + 1).sample(300, random_state=0),
    ):
        assert "Retained 'id', which just counts the rows" in warnings_of(table)
    assert warnings_of(TABLE.assign(id=rows).sample(300, random_state=0).assign(id=rows), top_k=1) == ""
    assert "counts the rows" not in warnings_of(TABLE.assign(price=(np.exp(TABLE["y"]) * 1e4).round(), year=rows // 30))


@pytest.mark.parametrize(("column", "code"), [("x1", -999), ("x1", -9), ("x2", 9999), ("y", -999.9)])
def test_a_far_code_for_missing_is_reported(warnings_of, column, code):
    table = TABLE.assign(**{column: TABLE[column].mask(TABLE.index % 70 == 0, code)})
    assert f"{column!r}. If it means missing, give --null-values {code}." in warnings_of(table)
    assert "--null-values" not in warnings_of(table, null_values=code)


def test_such_a_number_among_the_others_is_not(warnings_of):
    assert warnings_of(TABLE.assign(age=np.arange(300) % 82 + 18, degrees=np.arange(300) % 40 - 9)) == ""


@pytest.mark.parametrize(("code", "dtype"), [(-127, "int8"), (-128, "int8"), (127, "int8"), (255, "uint8")])
def test_the_ends_of_a_small_integers_range_are_suspect(code, dtype):
    x = np.random.default_rng(0).integers(0, 3, (200, 2))
    x[::20, 1] = code
    assert screen(x.astype(dtype), np.arange(200) % 7).warnings == [
        f"{code} lies far from the other values of 'x1'. If it means missing, give --null-values {code}."
    ]
    whole_range = np.linspace(np.iinfo(dtype).min, np.iinfo(dtype).max, 400).astype(dtype)
    assert screen(whole_range[:, None], np.arange(400) % 7).warnings == []
