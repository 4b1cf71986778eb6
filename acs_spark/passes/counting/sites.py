"""Number the values of the --segment-by column."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.kernels.arrays import Array
from acs_spark.sources.values.arrow import plain
from acs_spark.sources.values.key_values import group_names


def site_codes(site: pa.Array | pa.ChunkedArray) -> tuple[list[str | None], Array]:
    """The distinct sites, and each row's place among them. Rows with no site form one of their own."""
    coded = pc.dictionary_encode(plain(site), null_encoding="encode")
    names = group_names(coded.dictionary).to_pylist()
    places = {name: place for place, name in enumerate(dict.fromkeys(names))}  # NaN joins null
    return list(places), np.array([places[name] for name in names], np.int32)[coded.indices.to_numpy()]


def site_numbers(site: pa.Array | pa.ChunkedArray, numbers: Mapping[Any, int]) -> Array:
    names, codes = site_codes(site)
    return np.array([numbers.get(name, -1) for name in names], np.int32)[codes]
