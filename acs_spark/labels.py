"""Turn the label column into numbers, and a site column into segment numbers."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.arrays import Array
from acs_spark.errors import UnstableInput
from acs_spark.sources.arrow import plain, to_floats


def missing_numbers(null_values: Sequence[str]) -> list[float]:
    """The numbers among --null-values, each also as a float32 column would hold it."""
    numbers = set()
    for text in null_values:
        with contextlib.suppress(ValueError), np.errstate(over="ignore"):
            numbers |= {float(text), float(np.float32(text))}
    return sorted(number for number in numbers if np.isfinite(number))


@dataclass
class Coding:
    is_text: bool
    null_values: Sequence[str]
    anchor: Decimal | None = None
    classes: list[Any] | None = None
    """The label's values in sorted order, if it has few. Text is coded by its place here."""

    def numbers(self, label: pa.Array | pa.ChunkedArray) -> Array:
        values = to_floats(label, self.anchor)
        missing = missing_numbers(self.null_values)
        return np.where(np.isin(values, missing), np.nan, values + 0.0)

    def texts(self, label: pa.Array | pa.ChunkedArray) -> pa.Array:
        values = plain(label).cast(pa.string())
        return pc.if_else(pc.is_in(values, pa.array(self.null_values, pa.string())), None, values)

    def encode(self, label: pa.Array | pa.ChunkedArray) -> Array:
        """NaN where there is no label."""
        if self.is_text:
            texts = self.texts(label)
            codes = pc.index_in(texts, pa.array(self.classes, pa.string()))
            if codes.null_count != texts.null_count:
                raise UnstableInput
            return to_floats(codes)
        values = self.numbers(label)
        values[np.isinf(values)] = np.nan
        return values


def site_codes(site: pa.Array | pa.ChunkedArray) -> tuple[list[str | None], Array]:
    """The distinct sites, and each row's place among them. Rows with no site form one of their own."""
    coded = pc.dictionary_encode(plain(site), null_encoding="encode")
    names = [None if value is None or value != value else str(value) for value in coded.dictionary.to_pylist()]
    places = {name: place for place, name in enumerate(dict.fromkeys(names))}  # NaN joins null
    return list(places), np.array([places[name] for name in names], np.int32)[coded.indices.to_numpy()]


def site_numbers(site: pa.Array | pa.ChunkedArray, numbers: Mapping[Any, int]) -> Array:
    names, codes = site_codes(site)
    return np.array([numbers.get(name, -1) for name in names], np.int32)[codes]
