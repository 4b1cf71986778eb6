"""These kernels find how unevenly a distance matrix spreads over its rows, which decides the far tail of a test.

Centred, |xᵢ − xⱼ| is a multiple of Aᵢⱼ = ∫ cₜ(i)·cₜ(j) dt, with cₜ = 1(x ≤ t) − F(t). Its moments are then nested
integrals of F over the intervals between values. They are taken on a sketch of order statistics, which is exact for a
few at each end and thins out towards the median, so a cell costs O(log n).
"""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.jit import helper, kernel

SKETCH_INTERVALS = 1024
"""A sketch has room for this many intervals, which is enough for any number of rows."""
_FINE_SKETCH_ROWS = 256
"""A cell of at least this many rows gets a finer sketch. The value is set by judgement."""


@helper
def _at(points: Array, rank: int, first_absent: int, absent: int, absent_point: float) -> float:
    """Return the value at a rank. `points` leaves out `absent` copies of `absent_point`, from `first_absent` on."""
    if absent > 0 and rank >= first_absent:
        return absent_point if rank < first_absent + absent else points[np.uint64(rank - absent)]
    return points[np.uint64(rank)]


@helper
def _sketch(points: Array, n: int, first: int, absent: int, point: float, width: Array, share: Array) -> int:
    """Fill in the `width` of each interval and the `share` F on it, in ascending order, and return their number.

    `first`, `absent` and `point` describe the run that `points` leaves out, as in `_at`. U-centring ignores the two
    extremes, so they move inwards.
    """
    median = _at(points, n // 2, first, absent, point)
    size = 0
    per_row = 1.0 / n
    fineness = 2 if n < _FINE_SKETCH_ROWS else 4  # A step spans about 1 / 2^fineness of the rows that lie outside it.
    for side in range(2):
        # The walk goes from one end to the median. `edge`, `rank` and `middle` count rows from that end.
        if side == 0:
            end = 0
            inwards = 1
            middle = n // 2
        else:
            end = n - 1
            inwards = -1
            middle = n - 1 - n // 2
        edge = 0
        start = size
        previous = _at(points, end + inwards, first, absent, point)
        while previous != median:
            passed = edge
            edge = min(edge + 1 + (edge >> fineness), middle)
            rank = min(edge + ((1 + (edge >> fineness)) >> 1), middle)
            current = _at(points, end + inwards * rank, first, absent, point)
            if current == median:  # A sparse column's number of non-zero values matters most, so it is exact.
                edge = rank
                while edge > passed + 1 and _at(points, end + inwards * (edge - 1), first, absent, point) == median:
                    edge -= 1
            width[np.uint64(size)] = abs(current - previous)
            share[np.uint64(size)] = side + inwards * edge * per_row
            size += current != previous
            previous = current
        if side == 1:  # The upper intervals were found in descending order.
            for k in range((size - start) // 2):
                left = np.uint64(start + k)
                right = np.uint64(size - 1 - k)
                width[left], width[right] = width[right], width[left]
                share[left], share[right] = share[right], share[left]
    return size


@kernel
def line_moments(
    points: Array, bounds: Array, count: Array, per_unit: Array, absent: Array, scratch: Array, out: Array
) -> None:
    """Fill `out` (5, columns, segments) with E r, tr A³, E A³, E r² and the greatest r, where rᵢ = Eⱼ Aᵢⱼ².

    `out` must start at zero, and stays so for a cell of under 4 rows.

    Args:
        points: the ascending values of each cell, with the shape (columns, rows).
        per_unit: the reciprocal of each cell's unit, with the shape (columns, segments).
        absent: the first rank, the length and the value of a run of ties that `points` leaves out, with the shape
            (3, columns, segments).
        scratch: space of the shape (4, SKETCH_GAPS).
    """
    width = scratch[0]
    share = scratch[1]
    later = scratch[2]
    later_pairs = scratch[3]
    for column in range(count.shape[0]):
        for segment in range(count.shape[1]):
            first = int(absent[0, column, segment])
            left_out = int(absent[1, column, segment])
            n = count[column, segment] + left_out
            cell = points[column, bounds[segment] :]
            if n < 4:
                continue
            size = _sketch(cell, n, first, left_out, absent[2, column, segment], width, share)

            # From each interval upwards, `later` is ∫ (1 − F)² and `later_pairs` is 2·∬ Fₛ(1 − Fₛ)(1 − Fₜ)² over s < t.
            later[size] = 0.0
            later[size + 1] = 0.0
            later_pairs[size] = 0.0
            beyond = 0.0
            beyond_pairs = 0.0
            factor = per_unit[column, segment]
            for back in range(size):
                at = np.uint64(size - 1 - back)
                width[at] *= factor
                up = width[at] * (1.0 - share[at]) ** 2
                beyond_pairs += width[at] * share[at] * (1.0 - share[at]) * (2.0 * beyond + up)
                beyond += up
                later[at] = beyond
                later_pairs[at] = beyond_pairs

            # An empty last interval brings in the rows at the greatest point.
            width[size] = 0.0
            share[size] = 1.0
            earlier = 0.0  # ∫ F² below this interval
            earlier_pairs = 0.0  # 2·∬ Fₛ²Fₜ(1 − Fₜ) over s < t below it
            passed = 0.0  # F on the last interval that was reached
            squares = 0.0
            trace = 0.0
            cubes = 0.0
            fourths = 0.0
            greatest = 0.0
            for k in range(size + 1):
                r = earlier_pairs + later_pairs[k] - 2.0 * earlier * later[k]  # for the rows at the interval's low end
                squares += (share[k] - passed) * r
                fourths += (share[k] - passed) * r * r
                greatest = max(greatest, r)
                passed = share[k]
                spread = passed * (1.0 - passed)
                down = width[k] * passed**2
                up = width[k] * (1.0 - passed) ** 2
                beyond = later[k + 1]
                triples = width[k] * (6.0 * earlier * beyond + 3.0 * (down * beyond + up * earlier) + down * up)
                trace += triples * spread
                cubes += triples * (1.0 - 2.0 * passed) ** 2
                earlier_pairs += width[k] * spread * (2.0 * earlier + down)
                earlier += down
            out[0, column, segment] = squares
            out[1, column, segment] = trace
            out[2, column, segment] = cubes
            out[3, column, segment] = fourths
            out[4, column, segment] = greatest
