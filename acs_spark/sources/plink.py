"""PLINK 1 genotypes: a .bed of two bits for each call, variant by variant, with a .bim and a .fam that name them.

The variants are the entries of one array column, so that tasks carry their numbers and not their names.
"""

from __future__ import annotations

import io
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv, fs

from acs_spark.engines.base import Engine, Items
from acs_spark.errors import CorruptFile, ScreeningError, UnstableInput, counted, first_line
from acs_spark.kernels.arrays import Array
from acs_spark.sources import arrow
from acs_spark.sources.base import ANNOTATION, Access, Batch, Column, ColumnSource, Roles, ScanReport
from acs_spark.sources.files.listing import reading
from acs_spark.sources.memory.genes import distinct_names
from acs_spark.statistics.tiles.blocks import Block, Genotypes
from acs_spark.storage.locations import Location, without_secrets

GENOTYPES = "genotypes"
NO_PHENOTYPE = -9
_HEADER = b"\x6c\x1b\x01"
_BIM = ("chromosome", "variant", "centimorgans", "position", "allele", "other allele")
_FAM = ("FID", "IID", "PAT", "MAT", "SEX", "PHENO1")
"""PLINK 2's names for these columns."""
_CHECKED_VARIANTS = 200


class BedSource(ColumnSource[ScanReport]):
    sample_key = "IID"

    def __init__(self, location: Location) -> None:
        super().__init__()
        if location.through_spark:
            raise ScreeningError(
                f"Tasks read a .bed with pyarrow, which does not open {location.shown}. Leave out --io spark, or copy "
                "the three files to where it can."
            )
        self.filesystem, self.path, self.shown = location.filesystem, location.path, location.shown
        size = self._checked_size()
        self.samples = _samples(self._table(".fam", _FAM))
        variants = self._table(".bim", _BIM)
        self.height, self.length = len(self.samples["IID"]), len(variants)
        self.variant_bytes = (self.height + 3) // 4
        self._check_against_names(size)
        self.names, self.about_features = self._described(variants)
        self.columns = [Column(GENOTYPES, "array")]
        self.columns += [
            arrow.describe(name, values.type)._replace(excluded_as=ANNOTATION) for name, values in self.samples.items()
        ]
        self.details.update(format="bed", path=location.shown, location=without_secrets(location.uri_of(location.path)))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("names", "about_features")}

    def _checked_size(self) -> int:
        with reading(self.shown):
            if (info := self.filesystem.get_file_info(self.path)).type != fs.FileType.File:
                raise ScreeningError(
                    f"Input path {self.shown} does not exist, or is not one file. Give --input one .bed; PLINK's "
                    "--merge-list joins several."
                )
            with self.filesystem.open_input_file(self.path) as file:
                header = file.read(len(_HEADER))
        if header == _HEADER[:2] + b"\x00":
            raise ScreeningError(
                f"{self.shown} is in PLINK's old order, sample by sample. Rewrite it with plink --make-bed."
            )
        if header != _HEADER:
            raise ScreeningError(
                f"{self.shown} does not start as a PLINK .bed file does. If it is a text file of regions, give "
                "--format tsv. Otherwise it is damaged: copy it again."
            )
        return info.size

    def _table(self, extension: str, names: Sequence[str]) -> pa.Table:
        """Six columns of text, between tabs or spaces."""
        path, shown = (re.sub(r"(?i)\.bed$", "", each) + extension for each in (self.path, self.shown))
        with reading(shown):
            if self.filesystem.get_file_info(path).type != fs.FileType.File:
                raise ScreeningError(f"{shown} does not exist. A .bed needs its .bim and its .fam beside it.")
            with self.filesystem.open_input_stream(path, compression=None) as file:
                text = file.read().decode("utf-8-sig", "backslashreplace").encode()
        if b" " in text or b"\t\t" in text:
            text = b"\n".join(b"\t".join(line.split()) for line in text.splitlines()) + b"\n"
        try:
            return csv.read_csv(
                io.BytesIO(text),
                csv.ReadOptions(column_names=names),
                csv.ParseOptions(delimiter="\t", quote_char=False),
                csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.string()) | {"position": pa.int64()}, null_values=[]
                ),
            )
        except pa.ArrowInvalid as error:
            raise ScreeningError(
                f"{shown} is not the six columns that PLINK writes: {first_line(error)}. Restore it."
            ) from None

    def _check_against_names(self, size: int) -> None:
        remedy = "It is truncated, or the three files are not of one set. Copy them again."
        named = (
            f"the {counted(self.length, 'variant')} of its .bim and the {counted(self.height, 'sample')} of its .fam"
        )
        if not (self.height and self.length) or size != len(_HEADER) + self.length * self.variant_bytes:
            raise CorruptFile(
                f"{self.shown} has {size:,} bytes, but {named} take "
                f"{len(_HEADER) + self.length * self.variant_bytes:,}. {remedy}"
            )
        # Up to three samples more or fewer leave the size as it is, and show only in each variant's last byte.
        last = self._packed(np.arange(min(self.length, _CHECKED_VARIANTS)))[:, -1:] >> np.arange(0, 8, 2) & 3
        used = (self.height - 1) % 4 + 1
        if (last[:, used:] > 1).any():
            raise CorruptFile(
                f"{self.shown} holds calls of more samples than the {self.height:,} of its .fam. {remedy}"
            )
        if len(last) == _CHECKED_VARIANTS and last[:, 0].any() and not last[:, used - 1].any():
            self.notes.append(
                f"The last sample of the .fam has two copies of each of the first {len(last)} variants, as the "
                "padding of a .bed does. Check that the .fam has no extra line, which would shift the samples."
            )

    def _described(self, variants: pa.Table) -> tuple[list[str], pd.DataFrame]:
        table = variants.to_pandas()
        names = table["variant"]
        if (is_unnamed := names == ".").any():
            unnamed = table[is_unnamed].astype(str)
            names = names.mask(
                is_unnamed, unnamed["chromosome"].str.cat(unnamed[["position", "other allele", "allele"]], ":")
            )
            self.notes.append(
                f"Variants with no name are scored by their place and alleles, such as {names[is_unnamed].iloc[0]!r}."
            )
        distinct, notes = (names.tolist(), []) if names.is_unique else distinct_names(names)
        self.notes += notes
        return distinct, table[["chromosome", "position", "allele"]]

    def _packed(self, variants: Array) -> Array:
        """Each run of consecutive variants is one read."""
        parts = []
        with reading(self.shown), self.filesystem.open_input_file(self.path) as file:
            for run in np.split(variants, np.flatnonzero(np.diff(variants) > 1) + 1):
                file.seek(len(_HEADER) + int(run[0]) * self.variant_bytes)
                parts.append(np.frombuffer(file.read_buffer(len(run) * self.variant_bytes), np.uint8))
        if sum(map(len, parts)) != len(variants) * self.variant_bytes:
            raise UnstableInput
        return (parts[0] if len(parts) == 1 else np.concatenate(parts)).reshape(len(variants), -1)

    def _block(self, roles: Roles, choice: Array | slice) -> Block:
        assert roles.array is not None
        return Genotypes(self._packed(roles.array.entries[choice]), self.height)

    def entry_names(self, array: str, engine: Engine) -> list[str]:
        return self.names

    def access(self, roles: Roles) -> Access:
        return Access(by_column=True, only_by_column=True, has_small_blocks=True)

    def work(self, roles: Roles, engine: Engine, *, features: bool) -> Items:
        return Items(1, 1)

    def batches(self, items: Iterable[Any], roles: Roles, *, features: bool, report: ScanReport) -> Iterator[Batch]:
        columns = {name: self.samples[name] for name in roles.non_features}
        yield Batch(0, 0, columns, self._block(roles, slice(None)) if features else None)

    def by_column(
        self, splits: Sequence[Any], roles: Roles, choices: Sequence[Array]
    ) -> tuple[Iterator[Batch], Iterator[Block]]:
        labels = self.batches(splits, roles, features=False, report=ScanReport())
        return labels, (self._block(roles, choice) for choice in choices)


def _samples(fam: pa.Table) -> dict[str, pa.Array]:
    """A sex is 1 or 2. A phenotype of −9 is missing, and so is 0 among cases (2) and controls (1)."""
    columns = {name: arrow.plain(fam[name]) for name in _FAM}
    sex, phenotype = (pd.to_numeric(fam[name].to_numpy(), errors="coerce").astype(float) for name in _FAM[-2:])
    is_status = np.isin(phenotype[~np.isnan(phenotype)], (NO_PHENOTYPE, 0, 1, 2)).all()
    sex[~np.isin(sex, (1, 2))] = phenotype[(phenotype == NO_PHENOTYPE) | (is_status & (phenotype == 0))] = np.nan
    return columns | {"SEX": pa.array(sex, from_pandas=True), "PHENO1": pa.array(phenotype, from_pandas=True)}
