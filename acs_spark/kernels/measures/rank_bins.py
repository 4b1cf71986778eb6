"""Cut each cell into a few bins by rank, give each bin two scores, and sum the label's values against them.

Cells are numbered in one sequence here, and arrays of values are flat. A cell may have a run of zeros that is not
stored. Its weights are the cell's `background`, which is taken off every bin's and added back by the caller.
"""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.jit import helper, kernel, summing_kernel

WEIGHTS = 5
"""Of a row: its two scores, their squares, and 1."""
_TWO_VALUED = 1e-12
"""If the second score has under this share of the first one's fourth moment, it is rounding error."""


@helper
def _value(ascending: Array, start: int, negative: int, zeros: int, rank: int) -> float:
    """Of a cell, with its zeros in their place."""
    if rank < negative:
        return ascending[start + rank]
    return 0.0 if rank < negative + zeros else ascending[start + rank - zeros]


@helper
def _clear_of_ties(ascending: Array, start: int, negative: int, zeros: int, first: int, end: int, n: int) -> int:
    """Move a bin's end to before the run of ties that it would cut or, if the bin starts with that run, to after it."""
    tied = _value(ascending, start, negative, zeros, end)
    if _value(ascending, start, negative, zeros, end - 1) != tied:
        return end
    past_it, low, high = _value(ascending, start, negative, zeros, first) == tied, first, n
    while low < high:
        middle = (low + high) // 2
        value = _value(ascending, start, negative, zeros, middle)
        if value < tied or (past_it and value == tied):
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def cut_bins(
    ascending: Array, cells: Array, cuts: Array, quantiles: Array, first_bin: Array, bins: Array, weights: Array
) -> None:
    """A row of `cells` has its start, its stored values, how many of them are negative, and its zeros.

    A bin ends at the next of the shares `cuts`, but equal values stay together. Its row of `bins` has its start, its
    stop and its size, and its first weight is the normal quantile at its middle. Each cell's last bin is its zeros.
    """
    made = 0
    for cell in range(len(cells)):
        start, stored, negative, zeros = cells[cell, 0], cells[cell, 1], cells[cell, 2], cells[cell, 3]
        first_bin[cell], n, taken = made, stored + zeros, 0
        stride = 4 if n < 100 else 2 if n < 1000 else 1  # a small cell needs fewer bins
        cut, per_rank, zeros_score = stride - 1, len(quantiles) / max(n, 1), 0.0
        while taken < n:
            while cut < len(cuts) and int(cuts[cut] * n) <= taken:
                cut += stride
            end = int(cuts[cut] * n) if cut < len(cuts) else n
            if negative < end < negative + zeros:
                end = negative if taken < negative else negative + zeros
            elif end < n:
                end = _clear_of_ties(ascending, start, negative, zeros, taken, end, n)
            score = quantiles[int((taken + end) / 2 * per_rank)]
            first, stop = taken - zeros * (taken > negative), end - zeros * (end > negative)
            if taken <= negative < end:
                zeros_score = score
            if stop > first:
                bins[made, 0], bins[made, 1], bins[made, 2] = start + first, start + stop, stop - first
                weights[made, 0], made = score, made + 1
            taken = end
        bins[made, 0], bins[made, 1], bins[made, 2] = start, start, zeros
        weights[made, 0], made = zeros_score, made + 1
    first_bin[len(cells)] = made


@kernel
def score_bins(first_bin: Array, bins: Array, weights: Array, background: Array, moments: Array) -> None:
    """Centre the first score. The second is its square, less what a line in the first explains of that.

    `moments[cell, score]` gets the second, third and fourth moments, and the reach above and below zero.
    """
    for cell in range(len(background)):
        first, stop = first_bin[cell], first_bin[cell + 1]
        n = total = 0.0
        for at in range(first, stop):
            n += bins[at, 2]
            total += bins[at, 2] * weights[at, 0]
        per_row = 1 / max(n, 1.0)
        for score in range(2):
            second = third = fourth = above = below = 0.0
            variance = moments[cell, 0, 0] if score else 1.0
            slope = moments[cell, 0, 1] / variance if score and variance > 0 else 0.0
            for at in range(first, stop):
                a = weights[at, 0]
                a = (a * (a - slope) - variance if score else a - total * per_row) * (bins[at, 2] > 0)
                weights[at, score], square = a, bins[at, 2] * per_row * a * a
                second, third, fourth = second + square, third + square * a, fourth + square * a * a
                above, below = max(above, a), max(below, -a)
            if second <= _TWO_VALUED * (moments[cell, 0, 2] if score else _TWO_VALUED):
                second = third = fourth = above = below = 0.0
                for at in range(first, stop):
                    weights[at, score] = 0.0
            found = moments[cell, score]
            found[0], found[1], found[2], found[3], found[4] = second, third, fourth, above, below
        for at in range(stop - 1, first - 1, -1):
            weights[at, 2], weights[at, 3] = weights[at, 0] ** 2, weights[at, 1] ** 2
            weights[at, 4] = bins[at, 2] > 0
            for weight in range(WEIGHTS):
                if at == stop - 1:
                    background[cell, weight] = weights[at, weight]
                weights[at, weight] -= background[cell, weight]


@summing_kernel
def column_sums(
    rows: Array, first_row: Array, first_bin: Array, bins: Array, weights: Array, columns: Array, out: Array
) -> None:
    """out[cell, column, weight] += weight · column, over the cell's rows. `rows` count from the cell's `first_row`."""
    for cell in range(len(first_row)):
        for column in range(len(columns)):
            values = columns[column, first_row[cell] :]
            for at in range(first_bin[cell], first_bin[cell + 1] - 1):
                total = 0.0
                for k in range(np.uint64(bins[at, 0]), np.uint64(bins[at, 1])):
                    total += values[np.uint64(rows[k])]
                for weight in range(WEIGHTS):
                    out[cell, column, weight] += weights[at, weight] * total


@kernel
def key_sums(
    rows: Array, first_row: Array, first_bin: Array, bins: Array, weights: Array, keys: Array, values: Array, out: Array
) -> None:
    """Add each row's weights to out[feature, key], and after them its two scores times each of its `values`."""
    segments = len(first_row) // len(out)
    for cell in range(len(first_row)):
        sums, offset = out[cell // segments], np.uint64(first_row[cell])
        for at in range(first_bin[cell], first_bin[cell + 1] - 1):
            a, b, aa, bb, one = weights[at, 0], weights[at, 1], weights[at, 2], weights[at, 3], weights[at, 4]
            for k in range(np.uint64(bins[at, 0]), np.uint64(bins[at, 1])):
                row = offset + np.uint64(rows[k])
                key = np.uint64(keys[row])
                sums[key, 0] += a
                sums[key, 1] += b
                sums[key, 2] += aa
                sums[key, 3] += bb
                sums[key, 4] += one
                for column in range(values.shape[1]):
                    sums[key, WEIGHTS + 2 * column] += a * values[row, column]
                    sums[key, WEIGHTS + 2 * column + 1] += b * values[row, column]
