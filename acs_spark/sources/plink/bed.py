"""This module reads PLINK 1 genotypes as a source.

A .bed has two bits for each call, variant by variant. Its .bim names the variants, and its .fam the samples.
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
"""The array column whose entries are the variants has this name."""
_SORTED_DIGITS = 20
"""Numbers in paths are padded to this many digits, more than any name should have, so that they sort by value."""


class BedSource(ColumnSource[ScanReport]):
    """This source has a row for each sample. Its features are the variants, and the .fam's columns are annotations."""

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
        fams = []
        bims = []
        for fileset in self.filesets:
            fam, bim = fileset.read_names(self.notices)
            fams.append(fam)
            bims.append(bim)
        for fileset, fam in zip(self.filesets[1:], fams[1:], strict=True):
            fileset.order = _order_of(fam, fams[0], fileset.shown, self.filesets[0].shown)
        self.samples = samples_of(fams[0])
        self.height = len(fams[0])
        self.starts = np.cumsum([0, *map(len, bims)])
        """`starts` holds the first variant of each .bed, and then their number, with the shape (filesets + 1,)."""
        self.length = int(self.starts[-1])
        variants = pd.concat(bims, ignore_index=True)
        self.names = self._variant_names(variants)
        self.about_features = variants[["chromosome", "position", "allele", "other_allele"]]
        self.columns = [Column(GENOTYPES, "array")]
        self.columns += [
            arrow.describe(name, values.type)._replace(excluded_as=ANNOTATION) for name, values in self.samples.items()
        ]
        self.details.update(format="bed", path=location.shown, location=without_secrets(location.uri_of(location.path)))
        self.details["samples_sha256"] = _digest_of_people(self.samples)
        paths = []
        for fileset in self.filesets:
            paths += [fileset.beside(extension).path for extension in (".bed", ".bim", ".fam")]
        self.file_uris = list(map(location.uri_of, paths))

    def _variant_names(self, variants: pd.DataFrame) -> list[str]:
        """Return a distinct name for each row of the .bim files, and add notices of those that had to be made up."""
        names = variants["variant"]
        is_unnamed = names == "."  # (variants,)
        if is_unnamed.any():
            unnamed = variants[is_unnamed].astype(str)
            by_place = unnamed["chromosome"].str.cat(unnamed[["position", "other_allele", "allele"]], ":")
            names = names.mask(is_unnamed, by_place)
            made_up = names[is_unnamed].tolist()
            message = f"Variants with no name are scored by their place and alleles, such as {made_up[0]!r}."
            self.notices.append(Notice("renamed-features", message, made_up))
        if names.is_unique:
            return names.tolist()
        distinct, notices = distinct_names(names)
        self.notices += notices
        return distinct

    def _packed(self, variants: Array) -> Array:
        """Return the calls, with the shape (variants, bytes), of the ascending `variants`, which are (variants,)."""
        by_file = np.split(variants, np.searchsorted(variants, self.starts[1:-1]))
        chosen = zip(self.filesets, self.starts, by_file, strict=False)
        parts = [fileset.packed(some - start) for fileset, start, some in chosen if len(some)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _block(self, roles: Roles, choice: Array | slice) -> Block:
        """Return a block of all the samples, for the features at the places that `choice` gives."""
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


def _digest_of_people(samples: dict[str, pa.Array]) -> str:
    """Return a hash of the samples' FID and IID, which is the same for the same people in any order."""
    people = sorted(zip(samples["FID"].to_pylist(), samples["IID"].to_pylist(), strict=True))
    return hashlib.sha256(repr(people).encode()).hexdigest()


def _filesets(location: Location) -> list[Fileset]:
    """Return the filesets of a path. A glob stands for its .bed files, with chr2 before chr10."""
    with reading(location.shown):
        exists = location.filesystem.get_file_info(location.path).type != fs.FileType.NotFound
    if exists or not re.search(r"[*?[]", location.path):
        return [Fileset(location.filesystem, location.path, location.shown)]
    paths = [file.path for file in Listing.of(location).files if file.path.lower().endswith(".bed")]
    if not paths:
        raise ScreeningError(f"Input path {location.shown} matches no .bed file. Check --input.")
    paths.sort(key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(_SORTED_DIGITS), path))
    return [Fileset(location.filesystem, path, path) for path in paths]


def _people(fam: pa.Table) -> pd.MultiIndex:
    return pd.MultiIndex.from_frame(fam.select(["FID", "IID"]).to_pandas())


def _order_of(fam: pa.Table, first_fam: pa.Table, shown: str, first_shown: str) -> Array | None:
    """Return the place in `fam` of each sample of the first .fam, with the shape (samples,), or None if they agree."""
    ours = _people(fam)
    first = _people(first_fam)
    if ours.equals(first):
        return None
    if ours.is_unique and first.is_unique and len(ours) == len(first):
        order = ours.get_indexer(first)
        if order.min() >= 0:
            return order
    raise ScreeningError(
        f"{first_shown} and {shown} hold different people, and the files of a glob must hold the same. For different "
        "people with the same variants, screen each file with --keep-components, and --combine the results."
    )
