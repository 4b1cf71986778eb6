"""PLINK 1 genotypes: a .bed of two bits for each call, variant by variant, with a .bim and a .fam that name them.

Several sets of the three files, such as one for each chromosome, are one table if they hold the same people.
The variants are the entries of one array column, so that tasks carry their numbers and not their names.
"""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import fs

from acs_spark.engines.base import Engine, Items
from acs_spark.errors import ScreeningError
from acs_spark.kernels.arrays import Array
from acs_spark.notices import Notice
from acs_spark.sources.base import ANNOTATION, Access, Batch, Column, ColumnSource, Roles, ScanReport
from acs_spark.sources.files.listing import Listing, reading
from acs_spark.sources.memory.genes import distinct_names
from acs_spark.sources.plink.fileset import Fileset
from acs_spark.sources.plink.phenotypes import samples_of
from acs_spark.sources.values import arrow
from acs_spark.statistics.tiles.blocks import Block, Genotypes
from acs_spark.storage.locations import Location, without_secrets

GENOTYPES = "genotypes"


class BedSource(ColumnSource[ScanReport]):
    sample_key = "IID"
    _DRIVER_ONLY = ("file_uris", "names", "about_features")

    def __init__(self, location: Location) -> None:
        super().__init__()
        if location.through_spark:
            raise ScreeningError(
                f"Tasks read a .bed with pyarrow, which does not open {location.shown}. Leave out --io spark, or copy "
                "the three files to where it can."
            )
        self.filesets = _filesets(location)
        fams, bims = zip(*(fileset.read_names(self.notices) for fileset in self.filesets), strict=True)
        for fileset, fam in zip(self.filesets[1:], fams[1:], strict=True):
            fileset.order = _order_of(fam, fams[0], fileset.shown, self.filesets[0].shown)
        self.samples = samples_of(fams[0])
        self.height = len(fams[0])
        self.starts = np.cumsum([0, *map(len, bims)])
        """Where the variants of each .bed start among all of them, and then their number."""
        self.length = int(self.starts[-1])
        self.names, self.about_features = self._described(pd.concat(bims, ignore_index=True))
        self.columns = [Column(GENOTYPES, "array")]
        self.columns += [
            arrow.describe(name, values.type)._replace(excluded_as=ANNOTATION) for name, values in self.samples.items()
        ]
        self.details.update(format="bed", path=location.shown, location=without_secrets(location.uri_of(location.path)))
        people = sorted(zip(self.samples["FID"].to_pylist(), self.samples["IID"].to_pylist(), strict=True))
        self.details["samples_sha256"] = hashlib.sha256(repr(people).encode()).hexdigest()
        paths = (fileset.beside(extension)[0] for fileset in self.filesets for extension in (".bed", ".bim", ".fam"))
        self.file_uris = list(map(location.uri_of, paths))

    def _described(self, table: pd.DataFrame) -> tuple[list[str], pd.DataFrame]:
        names = table["variant"]
        if (is_unnamed := names == ".").any():
            unnamed = table[is_unnamed].astype(str)
            names = names.mask(
                is_unnamed, unnamed["chromosome"].str.cat(unnamed[["position", "other_allele", "allele"]], ":")
            )
            self.notices.append(
                Notice(
                    "renamed-features",
                    "Variants with no name are scored by their place and alleles, such as "
                    f"{names[is_unnamed].iloc[0]!r}.",
                    names[is_unnamed].tolist(),
                )
            )
        distinct, notices = (names.tolist(), []) if names.is_unique else distinct_names(names)
        self.notices += notices
        return distinct, table[["chromosome", "position", "allele", "other_allele"]]

    def _packed(self, variants: Array) -> Array:
        """The calls of these variants, which are in ascending order, have the shape (variants, bytes)."""
        by_file = np.split(variants, np.searchsorted(variants, self.starts[1:-1]))
        chosen = zip(self.filesets, self.starts, by_file, strict=False)
        parts = [fileset.packed(some - start) for fileset, start, some in chosen if len(some)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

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


def _filesets(location: Location) -> list[Fileset]:
    """A glob stands for its .bed files, with chr2 before chr10."""
    with reading(location.shown):
        exists = location.filesystem.get_file_info(location.path).type != fs.FileType.NotFound
    if exists or not re.search(r"[*?[]", location.path):
        return [Fileset(location.filesystem, location.path, location.shown)]
    paths = [file.path for file in Listing.of(location).files if file.path.lower().endswith(".bed")]
    if not paths:
        raise ScreeningError(f"Input path {location.shown} matches no .bed file. Check --input.")
    paths.sort(key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), path))
    return [Fileset(location.filesystem, path, path) for path in paths]


def _order_of(fam: pa.Table, first_fam: pa.Table, shown: str, first_shown: str) -> Array | None:
    """The order gives the place in a .fam of each sample of the first. It is None if the two agree."""
    ours, first = (pd.MultiIndex.from_frame(each.select(["FID", "IID"]).to_pandas()) for each in (fam, first_fam))
    if ours.equals(first):
        return None
    if ours.is_unique and first.is_unique and len(ours) == len(first) and (order := ours.get_indexer(first)).min() >= 0:
        return order
    raise ScreeningError(
        f"{first_shown} and {shown} hold different people, and the files of a glob must hold the same. For different "
        "people with the same variants, screen each file with --keep-components, and --combine the results."
    )
