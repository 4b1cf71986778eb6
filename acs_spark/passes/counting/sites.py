"""This module numbers the sites, which are the values of the --segment-by column."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.kernels.arrays import Array
from acs_spark.sources.values.arrow import plain
from acs_spark.sources.values.key_values import value_names


def site_codes(site: pa.Array | pa.ChunkedArray) -> tuple[list[str | None], Array]:
    """Return the distinct sites, and each row's place among them, with the shape (rows,).

    Rows with no site form one of their own, which is named None.
    """
    coded = pc.dictionary_encode(plain(site), null_encoding="encode")
    names = value_names(coded.dictionary).to_pylist()
    # Several values can have the same name, as NaN and null do.
    places = {name: place for place, name in enumerate(dict.fromkeys(names))}
    place_of_value = np.array([places[name] for name in names], np.int32)
    return list(places), place_of_value[coded.indices.to_numpy()]


def site_numbers(site: pa.Array | pa.ChunkedArray, numbers: Mapping[Any, int]) -> Array:
    """Return the number that `numbers` gives to each row's site, or -1 if it has none. The shape is (rows,)."""
    names, codes = site_codes(site)
    return np.array([numbers.get(name, -1) for name in names], np.int32)[codes]
