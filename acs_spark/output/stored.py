"""The files of an output folder. A later format must still read every earlier one."""

from __future__ import annotations

import json
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from acs_spark.errors import ScreeningError, first_line
from acs_spark.output import report
from acs_spark.storage.locations import Location

FORMAT_VERSION = 1
SCORES, REPORT, RUN = FILES = ("scores.parquet", "report.html", "run.json")
SCHEMA = pa.schema(
    [
        ("feature_index", pa.int64()),
        ("feature", pa.string()),
        ("measure", pa.string()),
        ("score", pa.float64()),
        ("signed", pa.float64()),
        ("rank", pa.int64()),
        ("retained", pa.bool_()),
        ("n", pa.int64()),
        ("status", pa.string()),
        ("p_value", pa.float64()),
    ]
)


def scores_to_parquet(scores: pd.DataFrame) -> bytes:
    sink = pa.BufferOutputStream()
    pq.write_table(
        pa.Table.from_pandas(scores, SCHEMA, preserve_index=False).replace_schema_metadata(),
        sink,
        use_dictionary=["measure", "status", "n"],
    )
    return sink.getvalue().to_pybytes()


def scores_from_parquet(data: bytes) -> pd.DataFrame:
    return pq.ParquetFile(pa.BufferReader(data)).read().to_pandas()


def to_files(scores: pd.DataFrame, run: dict[str, Any]) -> dict[str, bytes]:
    """run.json comes last: where folders cannot be renamed, it marks the result as complete."""
    return {
        SCORES: scores_to_parquet(scores),
        REPORT: report.render(scores, run).encode(errors="backslashreplace"),
        RUN: (json.dumps(run, indent=2, ensure_ascii=False, allow_nan=False) + "\n").encode(errors="backslashreplace"),
    }


def read_run(location: Location) -> dict[str, Any]:
    """Raises OSError or ValueError unless the folder has a run.json of ours."""
    with location.filesystem.open_input_file(f"{location.path}/{RUN}") as file:
        run = json.loads(file.read())
    if not (isinstance(run, dict) and isinstance(run.get("format_version"), int) and "retained_indices" in run):
        raise ValueError(f"its {RUN} was not written by acs-spark")
    return run


def check_version(version: int, what: str) -> None:
    if version > FORMAT_VERSION:
        raise ScreeningError(
            f"{what} has format version {version}, and this release reads up to {FORMAT_VERSION}. Upgrade acs-spark."
        )


def from_folder(location: Location) -> tuple[pd.DataFrame, dict[str, Any]]:
    try:
        run = read_run(location)
        check_version(run["format_version"], location.shown)
        with location.filesystem.open_input_file(f"{location.path}/{SCORES}") as file:
            return scores_from_parquet(file.read()), run
    except ScreeningError:
        raise
    except (OSError, ValueError, pa.ArrowException) as error:
        raise ScreeningError(
            f"{location.shown} is not a complete result: {first_line(error)}. Give the --output folder of a "
            "finished run."
        ) from None
