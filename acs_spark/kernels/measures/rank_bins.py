"""These kernels cut each cell into a few bins by rank, give each bin two rank scores, and sum the label against them.

Cells are numbered in one sequence here, and arrays of values are flat. The kernels share these arrays:

    first_bin  (cells + 1,)     It holds the first bin of each cell, and then the number of bins.
    bins       (bins, 3)        It holds each bin's start and stop in the flat arrays, and its number of rows.
    weights    (bins, WEIGHTS)  It holds the weights that every row of a bin has.
    rows       (values,)        It holds the row of each ascending value, counted from its cell's `first_row`.
    first_row  (cells,)         It holds the row of the label at which each cell's `rows` start.

A cell may have a run of zeros that is not stored. The weights of that run are the cell's `background`, which is taken
off every bin's weights and added back by the caller.
"""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.kernels.jit import helper, kernel, summing_kernel

WEIGHTS = 5
"""A row has this many weights: its two rank scores, their squares, and 1."""
_TWO_VALUED = 1e-12
"""The second rank score is rounding error if its variance is under this share of the first one's fourth moment."""
_SMALL_CELL_ROWS = 100
"""A cell with fewer rows uses every fourth cut, since it needs fewer bins. The value is set by judgement."""
_LARGE_CELL_ROWS = 1000
"""A cell with this many rows uses every cut, and a middling one every second cut. The value is set by judgement."""


@helper
def _value(ascending: Array, start: int, negative: int, zeros: int, rank: int) -> float:
    """Return the value at a rank of the cell that begins at `start`. Its `zeros` follow its `negative` values."""
    if rank < negative:
        return ascending[start + rank]
    return 0.0 if rank < negative + zeros else ascending[start + rank - zeros]


@helper
def _clear_of_ties(ascending: Array, start: int, negative: int, zeros: int, first: int, end: int, n: int) -> int:
    """Return an end for the bin of the ranks from `first` to `end` that cuts no run of ties, in a cell of `n` rows.

    The end moves to before the run that it would cut or, if the bin starts with that run, to after it.
    """
    tied = _value(ascending, start, negative, zeros, end)
    if _value(ascending, start, negative, zeros, end - 1) != tied:
        return end
    starts_with_run = _value(ascending, start, negative, zeros, first) == tied
    low = first
    high = n
    while low < high:
        middle = (low + high) // 2
        value = _value(ascending, start, negative, zeros, middle)
        if value < tied or (starts_with_run and value == tied):
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def cut_bins(
    ascending: Array, cells: Array, cuts: Array, quantiles: Array, first_bin: Array, bins: Array, weights: Array
) -> None:
    """Cut each cell into bins. Fill in `first_bin`, `bins`, and each bin's first weight.

    A bin ends at the next of the shares `cuts`, but equal values stay together. Its first weight is the normal quantile
    at its middle. Each cell's last bin is its zeros.

    Args:
        ascending: the stored values, in ascending order inside each cell, with the shape (values,).
        cells: each cell's start in `ascending`, its number of stored values, how many of them are negative, and its
            number of zeros, with the shape (cells, 4).
        cuts: the ascending shares of a cell's rows at which bins may end.
        quantiles: the normal quantiles of evenly spaced shares.
    """
    made = 0  # the number of bins so far
    for cell in range(len(cells)):
        start = cells[cell, 0]
        stored = cells[cell, 1]
        negative = cells[cell, 2]
        zeros = cells[cell, 3]
        first_bin[cell] = made
        n = stored + zeros
        taken = 0  # the number of rows in the cell's bins so far
        if n < _SMALL_CELL_ROWS:
            stride = 4
        elif n < _LARGE_CELL_ROWS:
            stride = 2
        else:
            stride = 1
        cut = stride - 1
        per_rank = len(quantiles) / max(n, 1)
        zeros_score = 0.0
        while taken < n:
            while cut < len(cuts) and int(cuts[cut] * n) <= taken:
                cut += stride
            end = int(cuts[cut] * n) if cut < len(cuts) else n
            if negative < end < negative + zeros:
                end = negative if taken < negative else negative + zeros
            elif end < n:
                end = _clear_of_ties(ascending, start, negative, zeros, taken, end, n)
            score = quantiles[int((taken + end) / 2 * per_rank)]
            # A rank past the zeros becomes a place among the stored values by losing the number of zeros.
            first = taken - zeros * (taken > negative)
            stop = end - zeros * (end > negative)
            if taken <= negative < end:
                zeros_score = score
            if stop > first:
                bins[made, 0] = start + first
                bins[made, 1] = start + stop
                bins[made, 2] = stop - first
                weights[made, 0] = score
                made += 1
            taken = end
        bins[made, 0] = start
        bins[made, 1] = start
        bins[made, 2] = zeros
        weights[made, 0] = zeros_score
        made += 1
    first_bin[len(cells)] = made


@kernel
def score_bins(first_bin: Array, bins: Array, weights: Array, background: Array, moments: Array) -> None:
    """Complete the `weights` that `cut_bins` began, and move those of the zeros to `background` (cells, WEIGHTS).

    The first rank score is centred. The second is its square, less what a line in the first explains of that square.
    `moments` (cells, 2, 5) gets each rank score's second, third and fourth moments, and its reach above and below zero.
    """
    for cell in range(len(background)):
        first = first_bin[cell]
        stop = first_bin[cell + 1]
        n = 0.0
        total = 0.0
        for at in range(first, stop):
            n += bins[at, 2]
            total += bins[at, 2] * weights[at, 0]
        per_row = 1 / max(n, 1.0)

        for score in range(2):
            is_second = score == 1
            second = 0.0
            third = 0.0
            fourth = 0.0
            above = 0.0
            below = 0.0
            variance = moments[cell, 0, 0] if is_second else 1.0
            slope = moments[cell, 0, 1] / variance if is_second and variance > 0 else 0.0
            for at in range(first, stop):
                trend = weights[at, 0]
                value = trend * (trend - slope) - variance if is_second else trend - total * per_row
                value *= bins[at, 2] > 0  # An empty bin must not count towards the reach.
                square = bins[at, 2] * per_row * value * value
                weights[at, score] = value
                second += square
                third += square * value
                fourth += square * value * value
                above = max(above, value)
                below = max(below, -value)
            yardstick = moments[cell, 0, 2] if is_second else _TWO_VALUED
            if second <= _TWO_VALUED * yardstick:  # The rank score is nothing but rounding error.
                second = 0.0
                third = 0.0
                fourth = 0.0
                above = 0.0
                below = 0.0
                for at in range(first, stop):
                    weights[at, score] = 0.0
            found = moments[cell, score]
            found[0] = second
            found[1] = third
            found[2] = fourth
            found[3] = above
            found[4] = below

        # The loop runs backwards because the last bin, which is the zeros, sets the background.
        for at in range(stop - 1, first - 1, -1):
            weights[at, 2] = weights[at, 0] ** 2
            weights[at, 3] = weights[at, 1] ** 2
            weights[at, 4] = bins[at, 2] > 0
            for weight in range(WEIGHTS):
                if at == stop - 1:
                    background[cell, weight] = weights[at, weight]
                weights[at, weight] -= background[cell, weight]


@summing_kernel
def column_sums(
    rows: Array, first_row: Array, first_bin: Array, bins: Array, weights: Array, columns: Array, out: Array
) -> None:
    """Add Σ weight · column, over each cell's rows, to `out` (cells, columns, WEIGHTS).

    `columns` holds the values of the label, with the shape (columns, rows).
    """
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
    """Add each row's weights to out[feature, key], and after them its two rank scores times each of its `values`.

    `keys` has the shape (rows,), `values` has the shape (rows, columns), and `out` has the shape
    (features, keys, WEIGHTS + 2 · columns). The cells must be numbered by feature, and then by segment.
    """
    segments = len(first_row) // len(out)
    for cell in range(len(first_row)):
        sums = out[cell // segments]
        offset = np.uint64(first_row[cell])
        for at in range(first_bin[cell], first_bin[cell + 1] - 1):
            trend = weights[at, 0]
            curve = weights[at, 1]
            trend_square = weights[at, 2]
            curve_square = weights[at, 3]
            one = weights[at, 4]
            for k in range(np.uint64(bins[at, 0]), np.uint64(bins[at, 1])):
                row = offset + np.uint64(rows[k])
                key = np.uint64(keys[row])
                sums[key, 0] += trend
                sums[key, 1] += curve
                sums[key, 2] += trend_square
                sums[key, 3] += curve_square
                sums[key, 4] += one
                for column in range(values.shape[1]):
                    sums[key, WEIGHTS + 2 * column] += trend * values[row, column]
                    sums[key, WEIGHTS + 2 * column + 1] += curve * values[row, column]
