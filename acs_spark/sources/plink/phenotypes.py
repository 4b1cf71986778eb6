"""This module holds PLINK's conventions for a table of phenotypes or covariates: its header, and its missing codes."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.errors import counted, listing
from acs_spark.notices import Notice
from acs_spark.sources.plink.fileset import FAM_COLUMNS
from acs_spark.sources.values import arrow

NO_PHENOTYPE = -9
NO_CATEGORY = "NONE"
_SEXES = {"1": 1.0, "M": 1.0, "m": 1.0, "2": 2.0, "F": 2.0, "f": 2.0}


def has_plink_header(names: Sequence[str]) -> bool:
    return list(names[:2]) in (["#FID", "IID"], ["FID", "IID"]) or list(names[:1]) == ["#IID"]


class TextLayout(NamedTuple):
    """A layout says how PLINK would read a text file that our own detection would not."""

    is_split_at_whitespace: bool
    names: list[str] | None
    """PLINK's names for the columns, if the file has no header."""


def layout_of(lines: Sequence[str], path: str, people: Collection[str], prefix: str) -> TextLayout | None:
    """The layout is judged by the first `lines`. It is None for a file of another kind, such as CSV.

    `people` are the IIDs of the input. Columns with no name get the `prefix`, which is PHENO or COVAR.
    """
    rows = [line.split() for line in lines if line.strip()]
    if not rows or len(rows[0]) < 2 or re.search(r"[,;\"]", lines[0]) or any(len(row) != len(rows[0]) for row in rows):
        return None
    if has_plink_header(rows[0]) or rows[0][0] == "IID":
        return TextLayout(any("\t" in line for line in lines) and any(" " in line for line in lines), None)
    width = len(rows[0])
    if path.lower().endswith(".fam") and width >= len(FAM_COLUMNS):
        return TextLayout(True, [*FAM_COLUMNS, *(f"PHENO{at}" for at in range(2, width - 4))])
    starts_with_a_header = not {"FID", "IID"}.isdisjoint(field.upper().lstrip("#") for field in rows[0])
    are_people = [row[1] in people for row in rows]
    first_is_like_the_rest = are_people[0] or all(map(_is_value, rows[0][2:]))
    if width > 2 and not starts_with_a_header and any(are_people) and first_is_like_the_rest:
        return TextLayout(True, ["FID", "IID", *(f"{prefix}{at}" for at in range(1, width - 1))])
    return None


def _is_value(field: str) -> bool:
    return bool(re.fullmatch(r"NA|nan|NONE|[-+]?[\d.]+([eE][-+]?\d+)?", field))


def _numbers_in(values: pa.Array) -> np.ndarray:
    """A word is NaN. Codes that were asked for as categories are text, but are still numbers to PLINK."""
    if arrow.describe("", values.type).kind == "number":
        return arrow.to_floats(values)
    return pd.to_numeric(arrow.to_texts(values).to_numpy(zero_copy_only=False), errors="coerce").astype(float)


def without_codes(
    columns: dict[str, pa.Array], phenotypes: Collection[str], notices: list[Notice], *, keeps_zeros: bool = False
) -> dict[str, pa.Array]:
    """PLINK's codes for missing become null: −9, the category NONE, and 0 among a phenotype's 1 and 2."""
    result = dict(columns)
    found: dict[str, list[str]] = {str(NO_PHENOTYPE): [], NO_CATEGORY: []}
    for name, values in columns.items():
        if (kind := arrow.describe(name, values.type).kind) not in ("number", "text"):
            continue
        numbers = _numbers_in(values)  # (rows,)
        is_none = np.zeros(len(values), bool)  # (rows,)
        if kind == "text":
            is_none = np.asarray(pc.equal(arrow.to_texts(values), NO_CATEGORY).fill_null(False))
        is_missing = is_none | (numbers == NO_PHENOTYPE)  # (rows,)
        found[NO_CATEGORY] += [name] * bool(is_none.any())
        found[str(NO_PHENOTYPE)] += [name] * bool((numbers == NO_PHENOTYPE).any())
        present = numbers[~is_missing & np.asarray(arrow.nan_as_null(arrow.plain(values)).is_valid())]
        if name in phenotypes and not keeps_zeros and set(np.unique(present).tolist()) == {0, 1, 2}:
            is_missing |= numbers == 0
            notices.append(
                Notice(
                    "counted-as-missing",
                    f"Took 0 for missing in {counted(int((numbers == 0).sum()), 'row')} of {name!r}, as PLINK does "
                    "among controls (1) and cases (2). If 0 is a value, give --no-default-nulls.",
                    [name],
                )
            )
        if is_missing.any():
            result[name] = values.take(pa.array(np.arange(len(values)), mask=is_missing))
    notices += [
        Notice("counted-as-missing", f"Took {code} for missing in {listing(names)}, as PLINK does.", names)
        for code, names in found.items()
        if names
    ]
    return result


def samples_of(fam: pa.Table) -> dict[str, pa.Array]:
    """In a .fam, a sex is 1 or 2, or M or F. A phenotype of −9 is missing, and so is 0 among controls and cases."""
    columns = {name: arrow.plain(fam[name]) for name in fam.schema.names}
    columns["SEX"] = pa.array([_SEXES.get(sex) for sex in columns["SEX"].to_pylist()], pa.float64())
    texts = columns.get("PHENO1", pa.nulls(len(fam), pa.string()))
    words = arrow.to_texts(texts, ["NA", "na", "nan", "NaN", NO_CATEGORY, str(NO_PHENOTYPE)])
    phenotype = _numbers_in(words)  # (samples,)
    if np.isnan(phenotype).all() and words.null_count < len(words):
        return columns | {"PHENO1": words}
    is_status = np.isin(phenotype[~np.isnan(phenotype)], (NO_PHENOTYPE, 0, 1, 2)).all()
    phenotype[(phenotype == NO_PHENOTYPE) | (is_status & (phenotype == 0))] = np.nan
    return columns | {"PHENO1": pa.array(phenotype, from_pandas=True)}
