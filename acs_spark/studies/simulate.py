"""This module writes one of the paper's models to Parquet at any size. A task holds one file's rows at a time."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from acs_spark.cli import Parser
from acs_spark.engines.base import Engine, Items
from acs_spark.engines.local import LocalEngine
from acs_spark.engines.session import Sessions
from acs_spark.engines.spark import SparkEngine
from acs_spark.errors import ScreeningError
from acs_spark.output.folder import draft_beside, writing
from acs_spark.storage.locations import Location, locate
from acs_spark.studies.models import MODELS, Sample, check_size, generate

_FILE_VALUES = 2**25
"""A file has at most about this many values. That is 256 MB of doubles, which a task holds in memory at once."""
_ROW_GROUP_VALUES = 2**23
"""A row group has about this many values, which is 64 MB. Row groups are kept small for Spark's reader."""
_LEAST_ROW_GROUP_ROWS = 2048
"""A file of plain columns is not cut into row groups of fewer rows than this, or a wide one would be mostly footer."""


def _row_group_rows(rows: int, features: int, as_array: bool) -> int:
    """Return the number of rows in each row group of a file."""
    fitting_rows = _ROW_GROUP_VALUES // features
    if as_array:
        return max(1, fitting_rows)
    row_groups = max(1, rows // max(_LEAST_ROW_GROUP_ROWS, fitting_rows))
    return math.ceil(rows / row_groups)


def _write_part(filesystem: fs.FileSystem, path: str, sample: Sample, as_array: bool) -> None:
    """Write a sample as one Parquet file. Its features are plain columns or, with `as_array`, one array column."""
    x = sample.x
    y = sample.y
    rows, features = x.shape
    step = _row_group_rows(rows, features, as_array)

    def table(part: slice) -> pa.Table:
        if not as_array:
            return pa.table([y[part], *x[part].T], names=["y", *(f"x{index}" for index in range(features))])
        values = x[part].ravel()
        offsets = np.arange(0, len(values) + 1, features)  # (rows + 1,)
        return pa.table({"y": y[part], "features": pa.ListArray.from_arrays(offsets, values)})

    # Random doubles neither repeat nor compress.
    settings = {"use_dictionary": False, "compression": "none", "write_statistics": False, "store_schema": False}
    with pq.ParquetWriter(path, table(slice(1)).schema, filesystem=filesystem, **settings) as writer:
        for start in range(0, rows, step):
            writer.write_table(table(slice(start, start + step)))


def simulate(
    model: str, rows: int, features: int, target: Location, engine: Engine, *, seed: int = 0, as_array: bool = False
) -> None:
    """Write a sample of a model to a new folder of Parquet files, with one task for each file.

    The label is `y`. The features are `x0`, `x1`, ... or, with `as_array`, the array column `features`.
    """
    check_size(model, rows, features)
    filesystem = target.filesystem
    if filesystem.get_file_info(target.path).type != fs.FileType.NotFound:
        raise ScreeningError(f"{target.shown} already exists. Choose another --output.")
    parts = Items(rows, min(rows, math.ceil(rows * (features + 2) / _FILE_VALUES)))
    draft = draft_beside(target.path) if target.renames else target.path

    def write(numbers: Iterable[int]) -> None:
        for part in numbers:
            with writing(target):
                sample = generate(model, len(parts.of_task(part)), features, seed, part)
                _write_part(filesystem, f"{draft}/part-{part:07d}.parquet", sample, as_array)
                del sample  # Otherwise it would stay in memory while the next one is drawn.

    with writing(target):
        filesystem.create_dir(draft)
    engine.collect(Items(parts.tasks, parts.tasks), write)
    with writing(target):
        filesystem.open_output_stream(f"{draft}/_SUCCESS").close()
        if target.renames:
            filesystem.move(draft, target.path)


def command(arguments: Sequence[str]) -> None:
    """Write the model that the arguments of jobs/simulate.py describe, and print which features are its true ones."""
    parser = Parser(prog="simulate.py", description="Write one of the paper's models to Parquet.")
    parser.add_argument("--model", choices=MODELS, required=True)
    parser.add_argument("--output", metavar="DIR", required=True)
    parser.add_argument("--rows", metavar="N", type=int, help="default: the paper's")
    parser.add_argument("--features", metavar="P", type=int, help="default: the paper's")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--layout", choices=["columns", "array"], default="columns")
    parser.add_argument("--engine", choices=["spark", "local"], default="spark")
    given = parser.parse_args(arguments)
    model = MODELS[given.model]
    rows = model.rows if given.rows is None else given.rows
    features = model.features if given.features is None else given.features
    with contextlib.closing(Sessions()) as sessions:
        on_spark = given.engine == "spark"
        target = locate(given.output, "arrow", sessions if on_spark else None)
        engine = SparkEngine(sessions, True) if on_spark else LocalEngine(True, most_threads=4)
        simulate(given.model, rows, features, target, engine, seed=given.seed, as_array=given.layout == "array")
    print(
        f"Model ({given.model}): {rows:,} rows x {features:,} features. y depends on features "
        f"{', '.join(map(str, model.active))}."
    )
