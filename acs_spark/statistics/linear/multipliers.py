"""This module holds what goes into the matrix product with a block's features, and what comes out of it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array, read_only
from acs_spark.statistics.lazy import lazy
from acs_spark.statistics.randomness import Decoys
from acs_spark.statistics.tiles.blocks import Block, Columns, Genotypes
from acs_spark.statistics.tiles.tile import CellMoments, Cells


@dataclass(eq=False)
class Multipliers:
    """The multipliers are the columns that each feature is multiplied by: any covariates, and then the labels."""

    by_row: Array
    """`by_row` has the shape (rows of a block, columns). Each column is centred on the `rows`, and is 0 elsewhere."""
    rows: Array
    """`rows` lists the rows of a block that are used."""
    for_squares: int = 0
    """The squares of the features are multiplied too, by this many of the first columns."""

    @classmethod
    def of(cls, columns: Cells, rows: Array, height: int, for_squares: int = 0) -> Multipliers:
        """Make the multipliers for blocks of `height` rows. `columns` has one segment, which holds the `rows`."""
        by_row = np.zeros((height, len(columns.values)))
        by_row[rows] = columns.centred.T
        return cls(by_row, rows, for_squares)

    @property
    def height(self) -> int:
        """The height counts all the rows of a block, whether they are used or not."""
        return self.by_row.shape[0]

    @property
    def column_count(self) -> int:
        return self.by_row.shape[1]

    @lazy
    def kept(self) -> Array:
        """`kept` marks the rows that are used, with the shape (rows of a block,)."""
        kept = np.zeros(self.height, bool)
        kept[self.rows] = True
        return kept

    def by_feature(self, block: Block, start: int, stop: int) -> Array:
        """Return the features from `start` to `stop` on every row of the block, with the shape (features, rows).

        The array can have any type, and may be no copy. It may have more rows at the end, which mean nothing.
        """
        if isinstance(block, Genotypes):
            values = block.unpacked(start, stop)
        elif isinstance(block, Columns) and isinstance(block.columns, np.ndarray):
            values = np.ascontiguousarray(block.columns[start:stop])
        elif isinstance(block, Decoys):  # Decoys are permuted among the rows that are asked for.
            values = np.zeros((stop - start, self.height))
            values[:, self.rows] = block.dense(start, stop, self.rows)
        else:
            values = block.dense(start, stop, np.arange(self.height))
        return read_only(values)


class FeatureSums(NamedTuple):
    """This class holds the means of each feature x over the rows where it is present, in the feature's own unit.

    An origin is a point from which x was measured. Each array has the shape (features,), unless one is given.
    """

    n: Array
    moments: CellMoments
    """The `covariance` of these moments is the mean of (x − origin)·column, with the shape (columns, features)."""
    offset: Array
    """`offset` is the feature's mean less its origin."""
    of_squares: Array
    """`of_squares` is the mean of (x − origin)²·column, with the shape (`Multipliers.for_squares`, features)."""
