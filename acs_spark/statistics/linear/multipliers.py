"""What goes into the product with a block's features, and what comes out."""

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
    """What features are multiplied by."""

    by_row: Array
    """By row of the block, and by column. They are centred on the `rows`, and 0 elsewhere."""
    rows: Array
    for_squares: int = 0
    """The features' squares are multiplied by the first so many columns too."""

    @classmethod
    def of(cls, columns: Cells, rows: Array, height: int, for_squares: int = 0) -> Multipliers:
        """`columns` has one segment, which holds the `rows`."""
        by_row = np.zeros((height, len(columns.values)))
        by_row[rows] = columns.centred.T
        return cls(by_row, rows, for_squares)

    @lazy
    def kept(self) -> Array:
        kept = np.zeros(len(self.by_row), bool)
        kept[self.rows] = True
        return kept

    def by_feature(self, block: Block, start: int, stop: int) -> Array:
        """Some features on every row, in any type and perhaps not copied.

        There may be more rows at the end, which mean nothing.
        """
        if isinstance(block, Genotypes):
            values = block.unpacked(start, stop)
        elif isinstance(block, Columns) and isinstance(block.columns, np.ndarray):
            values = np.ascontiguousarray(block.columns[start:stop])
        elif isinstance(block, Decoys):  # they are permuted among the rows that are asked for
            values = np.zeros((stop - start, len(self.kept)))
            values[:, self.rows] = block.dense(start, stop, self.rows)
        else:
            values = block.dense(start, stop, np.arange(len(self.kept)))
        return read_only(values)


class FeatureSums(NamedTuple):
    """Over each feature's present rows, in its unit. The last axis is the feature."""

    n: Array
    moments: CellMoments
    """Their `covariance` is the mean of (x − origin)·column, for each column."""
    offset: Array
    """The mean less the origin."""
    of_squares: Array
    """The mean of (x − origin)²·column."""
