"""A damaged Parquet file is an error that names it, on every route."""

import datetime
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from tables import assert_same_scores, run, signal_table

from acs_spark import ScreeningError, screen

TABLE = signal_table(60, 3)
PLAIN = {"compression": "none", "use_dictionary": False, "write_statistics": False}


def routes(spark, path):
    frame = spark.read.parquet(str(path))
    return [(path, {"engine": "local"}), (path, {"io": "spark"}), (frame, {}), (frame.where("x0 < 99"), {})]


@pytest.mark.slow
@pytest.mark.parametrize("column", ["y", "x1"])
def test_a_flipped_bit_in_a_page_with_a_checksum(spark, tmp_path, column):
    TABLE.to_parquet(tmp_path / "a.parquet")
    TABLE.to_parquet(path := tmp_path / "b.parquet", write_page_checksum=True, **PLAIN)
    data = bytearray(path.read_bytes())
    data[data.index(TABLE[column][7].tobytes())] ^= 1
    path.write_bytes(data)
    for source, options in routes(spark, tmp_path):
        with pytest.raises(ScreeningError, match=r"b\.parquet"):
            screen(source, "y", **options)
    assert spark.conf.get("parquet.page.verify-checksum.enabled", None) is None


@pytest.mark.parametrize("name", ["0.parquet", "2.parquet"])
def test_row_groups_that_do_not_add_up(spark, tmp_path, name):
    TABLE.to_parquet(tmp_path / "1.parquet")
    TABLE.to_parquet(path := tmp_path / name, row_group_size=37, **PLAIN)
    data = path.read_bytes()
    at = data.rindex(bytes([0x16, 2 * 37]))  # the first row group's count, after those of its column chunks
    path.write_bytes(data[: at + 1] + bytes([2 * 30]) + data[at + 2 :])
    assert pq.read_metadata(path).row_group(0).num_rows == 30
    for source, options in routes(spark, tmp_path)[:3]:
        with pytest.raises(ScreeningError, match=f"{name}: its row groups have 53 rows, but it claims 60"):
            screen(source, "y", **options)


@pytest.mark.slow
def test_int96_timestamps_past_the_year_2262(spark, tmp_path):
    days = np.round(TABLE["y"] * 20_000).astype(int).tolist()
    times = [datetime.datetime(2300, 1, 1) + datetime.timedelta(own) for own in days]
    table, path = pa.table({**TABLE, "y": pa.array(times, pa.timestamp("us"))}), tmp_path / "t.parquet"
    pq.write_table(table, path, use_deprecated_int96_timestamps=True)
    frame, expected = spark.read.parquet(str(path)), screen(TABLE.assign(y=days), "y")
    for source, options in (*routes(spark, path), (frame, {"partitioning": "stored"})):
        assert_same_scores(screen(source, "y", **options), expected, tolerance=1e-9)


EVERY_DAMAGE = """
import sys, pathlib, warnings
from acs_spark import ScreeningError, screen
warnings.simplefilter("ignore")
path = pathlib.Path(sys.argv[1])
whole, errors = path.read_bytes(), 0
for at in range(len(whole) - 8 - int.from_bytes(whole[-8:-4], "little"), len(whole) - 8):
    for change in (2, 16):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ change]) + whole[at + 1 :])
        try:
            screen(path.parent, "y", engine="local", measure="pearson")
        except ScreeningError:
            errors += 1
print(errors)
"""


@pytest.mark.slow
def test_a_damaged_footer_of_an_array_column_never_aborts_the_process(tmp_path):
    table = pa.table({"v": TABLE.iloc[:8, :2].to_numpy().tolist(), "y": TABLE["y"][:8]})
    for name in ("a.parquet", "t.parquet"):
        pq.write_table(table, tmp_path / name, store_schema=False)
    assert int(run(sys.executable, "-c", EVERY_DAMAGE, tmp_path / "t.parquet").stdout) > 100
