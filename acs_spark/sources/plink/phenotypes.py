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
"""PLINK writes this number where a value is missing."""
NO_CATEGORY = "NONE"
"""PLINK writes this word where a category is missing."""
_SEXES = {"1": 1.0, "M": 1.0, "m": 1.0, "2": 2.0, "F": 2.0, "f": 2.0}


def has_plink_header(names: Sequence[str]) -> bool:
    """Return whether the first columns have the names that PLINK gives to the keys of its samples."""
    return list(names[:2]) in (["#FID", "IID"], ["FID", "IID"]) or list(names[:1]) == ["#IID"]


class TextShape(NamedTuple):
    """A text layout says how PLINK would read a text file that our own detection would read otherwise."""

    is_split_at_whitespace: bool
    """`is_split_at_whitespace` is true if the file must be read again, with any tabs and spaces as its delimiter."""
    names: list[str] | None
    """`names` holds PLINK's names for the columns, if the file has no header."""


def shape_of(lines: Sequence[str], path: str, people: Collection[str], prefix: str) -> TextShape | None:
    """Return how PLINK would read a file with these first `lines`, or None for a file of another kind, such as CSV.

    `people` are the IIDs of the input. Columns with no name get the `prefix`, which is PHENO or COVAR.
    """
    rows = [line.split() for line in lines if line.strip()]
    if not rows:
        return None
    first = rows[0]
    width = len(first)
    if width < 2 or re.search(r"[,;\"]", lines[0]) or any(len(row) != width for row in rows):
        return None
    if has_plink_header(first) or first[0] == "IID":
        mixes_tabs_and_spaces = any("\t" in line for line in lines) and any(" " in line for line in lines)
        return TextShape(mixes_tabs_and_spaces, None)
    if path.lower().endswith(".fam") and width >= len(FAM_COLUMNS):
        # A .fam's own columns end with PHENO1.
        more_phenotypes = [f"PHENO{at + 2}" for at in range(width - len(FAM_COLUMNS))]
        return TextShape(True, [*FAM_COLUMNS, *more_phenotypes])
    starts_with_a_header = any(field.upper().lstrip("#") in ("FID", "IID") for field in first)
    are_people = [row[1] in people for row in rows]
    first_is_like_the_rest = are_people[0] or all(map(_is_value, first[2:]))
    if width > 2 and not starts_with_a_header and any(are_people) and first_is_like_the_rest:
        return TextShape(True, ["FID", "IID", *(f"{prefix}{at}" for at in range(1, width - 1))])
    return None


def _is_value(field: str) -> bool:
    """Return whether a field is a number or a word for missing, and so cannot be the name of a column."""
    return bool(re.fullmatch(r"NA|nan|NONE|[-+]?[\d.]+([eE][-+]?\d+)?", field))


def _numbers_in(values: pa.Array) -> np.ndarray:
    """Return the values as doubles, with the shape (rows,), and with NaN for a word.

    Codes that were asked for as categories are text, but are still numbers to PLINK.
    """
    if arrow.describe("", values.type).kind == "number":
        return arrow.to_floats(values)
    return pd.to_numeric(arrow.to_texts(values).to_numpy(zero_copy_only=False), errors="coerce").astype(float)


def without_codes(
    columns: dict[str, pa.Array], phenotypes: Collection[str], notices: list[Notice], *, keeps_zeros: bool = False
) -> dict[str, pa.Array]:
    """Return the columns with null in place of PLINK's codes for missing, and add to the `notices`.

    The codes are −9, the category NONE, and, unless the run `keeps_zeros`, 0 among 1 and 2 in one of the `phenotypes`.
    """
    result = dict(columns)
    columns_by_code: dict[str, list[str]] = {str(NO_PHENOTYPE): [], NO_CATEGORY: []}
    for name, values in columns.items():
        kind = arrow.describe(name, values.type).kind
        if kind not in ("number", "text"):
            continue
        numbers = _numbers_in(values)  # (rows,)
        is_missing = numbers == NO_PHENOTYPE  # (rows,)
        if is_missing.any():
            columns_by_code[str(NO_PHENOTYPE)].append(name)
        if kind == "text":
            is_none = np.asarray(pc.equal(arrow.to_texts(values), NO_CATEGORY).fill_null(False))  # (rows,)
            if is_none.any():
                columns_by_code[NO_CATEGORY].append(name)
            is_missing |= is_none
        is_valid = np.asarray(arrow.nan_as_null(arrow.plain(values)).is_valid())  # (rows,)
        present = numbers[is_valid & ~is_missing]
        if name in phenotypes and not keeps_zeros and set(np.unique(present).tolist()) == {0, 1, 2}:
            is_zero = numbers == 0  # (rows,)
            is_missing |= is_zero
            notices.append(
                Notice(
                    "counted-as-missing",
                    f"Took 0 for missing in {counted(int(is_zero.sum()), 'row')} of {name!r}, as PLINK does "
                    "among controls (1) and cases (2). If 0 is a value, give --no-default-nulls.",
                    [name],
                )
            )
        if is_missing.any():
            result[name] = values.take(pa.array(np.arange(len(values)), mask=is_missing))
    for code, names in columns_by_code.items():
        if names:
            message = f"Took {code} for missing in {listing(names)}, as PLINK does."
            notices.append(Notice("counted-as-missing", message, names))
    return result


def samples_of(fam: pa.Table) -> dict[str, pa.Array]:
    """Return the columns of a .fam as PLINK understands them, each with the shape (samples,).

    A sex is 1 or 2, or M or F. A phenotype of −9 is missing, and so is 0 among controls and cases. A phenotype that
    has only words stays text.
    """
    columns = {name: arrow.plain(fam[name]) for name in fam.schema.names}
    columns["SEX"] = pa.array([_SEXES.get(sex) for sex in columns["SEX"].to_pylist()], pa.float64())
    texts = columns.get("PHENO1", pa.nulls(len(fam), pa.string()))
    words = arrow.to_texts(texts, ["NA", "na", "nan", "NaN", NO_CATEGORY, str(NO_PHENOTYPE)])
    phenotype = _numbers_in(words)  # (samples,)
    if np.isnan(phenotype).all() and words.null_count < len(words):
        return columns | {"PHENO1": words}
    is_case_control = np.isin(phenotype[~np.isnan(phenotype)], (NO_PHENOTYPE, 0, 1, 2)).all()
    phenotype[phenotype == NO_PHENOTYPE] = np.nan
    if is_case_control:
        phenotype[phenotype == 0] = np.nan
    return columns | {"PHENO1": pa.array(phenotype, from_pandas=True)}
