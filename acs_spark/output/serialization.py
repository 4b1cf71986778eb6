"""This module turns a result into the files of an output folder, and reads them back.

A later release must still read the format of every earlier one.
"""

from __future__ import annotations

import hashlib
import json
from typing import NamedTuple, cast

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from acs_spark.errors import ScreeningError, first_line
from acs_spark.output.report import page
from acs_spark.output.run_record import RunRecord
from acs_spark.storage.locations import Location

FORMAT_VERSION = 4
SCORES = "scores.parquet"
STEPS = "steps.parquet"
COMPONENTS = "components.parquet"
REPORT = "report.html"
RUN = "run.json"
FILES = (SCORES, STEPS, COMPONENTS, REPORT, RUN)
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
"""Every table of scores has these columns."""
_LATER_FIELDS = pa.schema(
    [
        ("label", pa.string()),
        ("q_value", pa.float64()),
        ("effect", pa.float64()),
        ("std_error", pa.float64()),
        ("auc", pa.float64()),
        ("mean_in", pa.float64()),
        ("mean_out", pa.float64()),
        ("share_in", pa.float64()),
        ("share_out", pa.float64()),
        ("chromosome", pa.string()),
        ("position", pa.int64()),
        ("allele", pa.string()),
        ("other_allele", pa.string()),
    ]
)
"""Later releases added these columns. Each is written only if the table has it."""
_STEPS_SCHEMA = pa.schema(
    [
        ("step", pa.int64()),
        ("feature_index", pa.int64()),
        ("feature", pa.string()),
        ("p_value", pa.float64()),
        ("stands_for", pa.list_(pa.string())),
    ]
)
_DICTIONARY_COLUMNS = ["measure", "status", "n", "label", "chromosome", "allele", "other_allele"]
"""These columns have few distinct values, so Parquet stores them with a dictionary."""


class Contents(NamedTuple):
    """The contents are all that a result stores. `components` holds the bytes of components.parquet, if it has one."""

    scores: pd.DataFrame
    run: RunRecord
    steps: pd.DataFrame | None
    components: bytes | None


def _to_parquet(table: pd.DataFrame, schema: pa.Schema) -> bytes:
    """Return a Parquet file with the columns of the `schema`, and then any later ones that the table has."""
    later = [field for field in _LATER_FIELDS if field.name in table]
    converted = pa.Table.from_pandas(table, pa.schema([*schema, *later]), preserve_index=False)
    sink = pa.BufferOutputStream()
    pq.write_table(converted.replace_schema_metadata(), sink, use_dictionary=_DICTIONARY_COLUMNS)
    return sink.getvalue().to_pybytes()


def scores_to_parquet(scores: pd.DataFrame) -> bytes:
    return _to_parquet(scores, SCHEMA)


def steps_to_parquet(steps: pd.DataFrame) -> bytes:
    return _to_parquet(steps, _STEPS_SCHEMA)


def scores_from_parquet(data: bytes) -> pd.DataFrame:
    # The file's metadata is dropped, since pandas would act on the type names in it.
    return pq.ParquetFile(pa.BufferReader(data)).read().replace_schema_metadata().to_pandas()


def steps_from_parquet(data: bytes) -> pd.DataFrame:
    steps = scores_from_parquet(data)
    return steps.assign(stands_for=steps["stands_for"].map(list).astype(object))


def checksum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def to_files(contents: Contents) -> dict[str, bytes]:
    """Return the bytes of each file by its name, in the order in which to write them.

    run.json comes last: where folders cannot be renamed, it marks the result as complete.
    """
    files = {SCORES: scores_to_parquet(contents.scores)}
    if contents.steps is not None:
        files[STEPS] = steps_to_parquet(contents.steps)
    if contents.components is not None:
        files[COMPONENTS] = contents.components
    report = page.render(contents.scores, contents.run, contents.steps)
    files[REPORT] = report.encode(errors="backslashreplace")
    record = json.dumps(contents.run, indent=2, ensure_ascii=False, allow_nan=False) + "\n"
    files[RUN] = record.encode(errors="backslashreplace")
    return files


def read_run(location: Location) -> RunRecord:
    """Read a folder's run.json. Raise OSError or ValueError if there is none that acs-spark wrote."""
    with location.filesystem.open_input_file(f"{location.path}/{RUN}") as file:
        run = json.loads(file.read())
    if not (isinstance(run, dict) and isinstance(run.get("format_version"), int) and "retained_indices" in run):
        raise ValueError(f"its {RUN} was not written by acs-spark")
    return cast(RunRecord, run)


def check_version(version: int, what: str) -> None:
    """Refuse a format version that is later than this release's. The message names the stored thing as `what`."""
    if version > FORMAT_VERSION:
        raise ScreeningError(
            f"{what} has format version {version}, and this release reads up to {FORMAT_VERSION}. Upgrade acs-spark."
        )


def from_folder(location: Location) -> Contents:
    """Read an output folder. An earlier format is the present one with fewer of its optional files and fields."""

    def read(name: str) -> bytes:
        with location.filesystem.open_input_file(f"{location.path}/{name}") as file:
            return file.read()

    try:
        run = read_run(location)
        check_version(run["format_version"], location.shown)
        steps = steps_from_parquet(read(STEPS)) if run["options"].get("joint") else None
        components = read(COMPONENTS) if "components_sha256" in run else None
        return Contents(scores_from_parquet(read(SCORES)), run, steps, components)
    except ScreeningError:
        raise
    except (OSError, ValueError, KeyError, pa.ArrowException) as error:
        raise ScreeningError(
            f"{location.shown} is not a complete result: {first_line(error)}. Give the --output folder of a "
            "finished run."
        ) from None
