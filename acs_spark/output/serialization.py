"""The files of an output folder. A later format must still read every earlier one."""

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
SCORES, STEPS, COMPONENTS, REPORT, RUN = FILES = (
    "scores.parquet",
    "steps.parquet",
    "components.parquet",
    "report.html",
    "run.json",
)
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
_LATER_FIELDS = pa.schema(
    [
        ("label", pa.string()),
        *(
            (name, pa.float64())
            for name in ("q_value", "effect", "std_error", "auc", "mean_in", "mean_out", "share_in", "share_out")
        ),
        ("chromosome", pa.string()),
        ("position", pa.int64()),
        ("allele", pa.string()),
        ("other_allele", pa.string()),
    ]
)
_STEPS_SCHEMA = pa.schema(
    [
        ("step", pa.int64()),
        ("feature_index", pa.int64()),
        ("feature", pa.string()),
        ("p_value", pa.float64()),
        ("stands_for", pa.list_(pa.string())),
    ]
)


class Contents(NamedTuple):
    scores: pd.DataFrame
    run: RunRecord
    steps: pd.DataFrame | None
    components: bytes | None


def _to_parquet(table: pd.DataFrame, schema: pa.Schema) -> bytes:
    sink = pa.BufferOutputStream()
    schema = pa.schema([*schema, *(field for field in _LATER_FIELDS if field.name in table)])
    pq.write_table(
        pa.Table.from_pandas(table, schema, preserve_index=False).replace_schema_metadata(),
        sink,
        use_dictionary=["measure", "status", "n", "label", "chromosome", "allele", "other_allele"],
    )
    return sink.getvalue().to_pybytes()


def scores_to_parquet(scores: pd.DataFrame) -> bytes:
    return _to_parquet(scores, SCHEMA)


def steps_to_parquet(steps: pd.DataFrame) -> bytes:
    return _to_parquet(steps, _STEPS_SCHEMA)


def scores_from_parquet(data: bytes) -> pd.DataFrame:
    # pandas would act on the type names in the file's metadata.
    return pq.ParquetFile(pa.BufferReader(data)).read().replace_schema_metadata().to_pandas()


def steps_from_parquet(data: bytes) -> pd.DataFrame:
    steps = scores_from_parquet(data)
    return steps.assign(stands_for=steps["stands_for"].map(list).astype(object))


def checksum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def to_files(contents: Contents) -> dict[str, bytes]:
    """run.json comes last: where folders cannot be renamed, it marks the result as complete."""
    scores, run, steps, components = contents
    files = {SCORES: scores_to_parquet(scores)}
    files |= {} if steps is None else {STEPS: steps_to_parquet(steps)}
    files |= {} if components is None else {COMPONENTS: components}
    return files | {
        REPORT: page.render(scores, run, steps).encode(errors="backslashreplace"),
        RUN: (json.dumps(run, indent=2, ensure_ascii=False, allow_nan=False) + "\n").encode(errors="backslashreplace"),
    }


def read_run(location: Location) -> RunRecord:
    """Raises OSError or ValueError unless the folder has a run.json of ours."""
    with location.filesystem.open_input_file(f"{location.path}/{RUN}") as file:
        run = json.loads(file.read())
    if not (isinstance(run, dict) and isinstance(run.get("format_version"), int) and "retained_indices" in run):
        raise ValueError(f"its {RUN} was not written by acs-spark")
    return cast(RunRecord, run)


def check_version(version: int, what: str) -> None:
    if version > FORMAT_VERSION:
        raise ScreeningError(
            f"{what} has format version {version}, and this release reads up to {FORMAT_VERSION}. Upgrade acs-spark."
        )


def from_folder(location: Location) -> Contents:
    """An earlier version is the present one with fewer of its optional files and fields."""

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
