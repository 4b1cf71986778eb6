"""How unevenly a distance matrix spreads over its rows, which decides the far tail of a test.

Centred, |xᵢ − xⱼ| is a multiple of Aᵢⱼ = ∫ cₜ(i)·cₜ(j) dt, with cₜ = 1(x ≤ t) − F(t). Its moments are then nested
integrals of F over the gaps between values. They are taken on a sketch of order statistics, which is exact for a
few at each end and thins out towards the median, so a cell costs O(log n).
"""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.jit import helper, kernel

SKETCH_GAPS = 1024
"""Enough for any number of rows."""


@helper
def _at(points: Array, rank: int, first_absent: int, absent: int, absent_point: float) -> float:
    if absent > 0 and rank >= first_absent:
        return absent_point if rank < first_absent + absent else points[np.uint64(rank - absent)]
    return points[np.uint64(rank)]


@helper
def _sketch(points: Array, n: int, first: int, absent: int, point: float, gap: Array, share: Array) -> int:
    """Fill in the gaps and F on each, in ascending order. U-centring ignores the extremes, so they move inwards."""
    median, size, per_row = _at(points, n // 2, first, absent, point), 0, 1.0 / n
    fineness = 2 if n < 256 else 4
    for side in range(2):
        end, inwards, middle = (0, 1, n // 2) if side == 0 else (n - 1, -1, n - 1 - n // 2)
        edge, start, previous = 0, size, _at(points, end + inwards, first, absent, point)
        while previous != median:
            passed, edge = edge, min(edge + 1 + (edge >> fineness), middle)
            rank = min(edge + ((1 + (edge >> fineness)) >> 1), middle)
            current = _at(points, end + inwards * rank, first, absent, point)
            if current == median:  # a sparse column's number of non-zero values matters most, so it is exact
                edge = rank
                while edge > passed + 1 and _at(points, end + inwards * (edge - 1), first, absent, point) == median:
                    edge -= 1
            gap[np.uint64(size)], share[np.uint64(size)] = abs(current - previous), side + inwards * edge * per_row
            size += current != previous
            previous = current
        for k in range(side * ((size - start) // 2)):
            left, right = np.uint64(start + k), np.uint64(size - 1 - k)
            gap[left], gap[right], share[left], share[right] = gap[right], gap[left], share[right], share[left]
    return size


@kernel
def line_moments(
    points: Array, bounds: Array, count: Array, per_unit: Array, absent: Array, scratch: Array, out: Array
) -> None:
    """With rᵢ = Eⱼ Aᵢⱼ², `out` gets E r, tr A³, E A³, E r² and the greatest r. It must start at zero.

    `points` ascend. `absent` gives, for a run of equal points that they leave out, its first rank, length and value.
    """
    gap, share, later, later_pairs = scratch[0], scratch[1], scratch[2], scratch[3]
    for column in range(count.shape[0]):
        for segment in range(count.shape[1]):
            first, left_out = int(absent[0, column, segment]), int(absent[1, column, segment])
            n, cell = count[column, segment] + left_out, points[column, bounds[segment] :]
            if n < 4:
                continue
            size = _sketch(cell, n, first, left_out, absent[2, column, segment], gap, share)
            later[size] = later[size + 1] = later_pairs[size] = beyond = beyond_pairs = 0.0
            factor = per_unit[column, segment]
            for back in range(size):
                at = np.uint64(size - 1 - back)
                gap[at] *= factor
                up = gap[at] * (1.0 - share[at]) ** 2
                beyond_pairs += gap[at] * share[at] * (1.0 - share[at]) * (2.0 * beyond + up)
                beyond += up
                later[at], later_pairs[at] = beyond, beyond_pairs
            gap[size], share[size] = 0.0, 1.0
            earlier = earlier_pairs = passed = squares = trace = cubes = fourths = greatest = 0.0
            for g in range(size + 1):
                row = earlier_pairs + later_pairs[g] - 2.0 * earlier * later[g]
                squares += (share[g] - passed) * row
                fourths += (share[g] - passed) * row * row
                greatest, passed = max(greatest, row), share[g]
                spread, down, up = passed * (1.0 - passed), gap[g] * passed**2, gap[g] * (1.0 - passed) ** 2
                beyond = later[g + 1]
                triples = gap[g] * (6.0 * earlier * beyond + 3.0 * (down * beyond + up * earlier) + down * up)
                trace += triples * spread
                cubes += triples * (1.0 - 2.0 * passed) ** 2
                earlier_pairs += gap[g] * spread * (2.0 * earlier + down)
                earlier += down
            out[0, column, segment] = squares
            out[1, column, segment] = trace
            out[2, column, segment] = cubes
            out[3, column, segment] = fourths
            out[4, column, segment] = greatest
