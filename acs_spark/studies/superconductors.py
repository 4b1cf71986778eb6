"""This study reproduces the paper's Figure 2, which predicts the critical temperatures of superconductors.

The features are atoms: each is the Gaussian kernel between a row and one of the training rows. They are screened by
SIRS, and kernel ridge regression then predicts from those that are kept.
"""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from acs_spark.errors import ScreeningError, first_line
from acs_spark.kernels.arrays import Array
from acs_spark.studies.base import Record, Study, markdown_table, panels, score

LABEL = "critical_temp"
BANDWIDTH = 10
"""The bandwidth of the Gaussian kernel is the paper's φ."""
METHODS = ("SAS", "ACS", "rACS")
_FOLDS = 10
"""The ridge penalty is chosen by cross-validation with this many folds."""
_PENALTIES = np.logspace(-12, -1, 23)
"""Cross-validation tries these penalties, two for each power of ten. The range is set by judgement."""
_LEAST_EIGENVALUE_SHARE = 1e-10
"""An eigenvalue under this share of the greatest counts as zero. The share is set by judgement."""
_QUICK_ROWS = 1300
"""A quick run samples this many rows. The number is set by judgement."""
_PAPER_TRAINING_ROWS = 20_000
_TRAINING_ROWS_FOR_A_KEPT_ATOM = 25
"""The paper keeps 800 atoms for its 20,000 training rows."""
_SEGMENT_ROWS = (2000, 200, 100, 40)
"""The paper's segments have these numbers of rows, at m = 10, 100, 200 and 500."""


class Sizes(NamedTuple):
    """The sizes of the study are its training rows, the atoms that set its threshold, and its numbers of segments."""

    training: int
    kept: int
    segments: list[int]

    @classmethod
    def of(cls, rows: int) -> Sizes:
        """Return the sizes for a table of so many rows.

        The whole UCI file gets the paper's: 20,000, 800, and m = 10, 100, 200, 500. Fewer rows scale them down.
        """
        # At most 96% of the rows are for training, in a whole number of 200s.
        training = min(_PAPER_TRAINING_ROWS, int(rows * 0.96) // 200 * 200)
        if not training:
            raise ScreeningError(f"The study needs at least 210 complete rows, and --data has {rows}.")
        segments = sorted({max(1, training // size) for size in _SEGMENT_ROWS})
        return cls(training, training // _TRAINING_ROWS_FOR_A_KEPT_ATOM, segments)


def gaussian_kernel(left: Array, right: Array) -> Array:
    """Return exp(−|l − r|² / φ²) for each row l of `left` and r of `right`, with the shape (left rows, right rows).

    Both arguments have the shape (rows, covariates). The result is large, so it is computed in place.
    """
    kernel = left @ right.T
    kernel *= 2
    kernel -= (left**2).sum(axis=1)[:, None]
    kernel -= (right**2).sum(axis=1)
    kernel /= BANDWIDTH**2
    return np.exp(kernel, out=kernel)


def _ridge_path(gram: Array, moment: Array, rows: int) -> Array:
    """Return the ridge coefficients for every penalty, with the shape (terms, penalties), by one eigendecomposition.

    For a design D of `rows` rows, `gram` is DᵀD with the shape (terms, terms), and `moment` is Dᵀy with (terms,).
    """
    values, vectors = np.linalg.eigh(gram)
    penalized_values = np.maximum(values, 0)[:, None] + rows * _PENALTIES  # (terms, penalties)
    return vectors @ ((vectors.T @ moment)[:, None] / penalized_values)


def kernel_ridge(atoms: Array, among_atoms: Array, y: Array) -> Array:
    """Return the β that minimizes mean (y − atoms·β)² + λ·βᵀ·among_atoms·β, with λ chosen by cross-validation.

    `atoms` has the shape (rows, atoms), `among_atoms` (atoms, atoms), `y` (rows,) and β (atoms,). Each fold is a run of
    rows, so the rows must have been shuffled.
    """
    values, vectors = np.linalg.eigh(among_atoms)
    independent = values > _LEAST_EIGENVALUE_SHARE * values[-1]
    # In this basis the penalty is the plain norm.
    basis = vectors[:, independent] / np.sqrt(values[independent])  # (atoms, terms)
    design = atoms @ basis  # (rows, terms)
    gram = design.T @ design
    moment = design.T @ y
    errors = np.zeros(len(_PENALTIES))
    for held, held_y in zip(np.array_split(design, _FOLDS), np.array_split(y, _FOLDS), strict=True):
        path = _ridge_path(gram - held.T @ held, moment - held.T @ held_y, len(y) - len(held_y))
        errors += ((held @ path - held_y[:, None]) ** 2).sum(axis=0)
    return basis @ _ridge_path(gram, moment, len(y))[:, errors.argmin()]


class Superconductors(Study):
    """This study counts the atoms that each method keeps at one threshold, and measures how well they predict."""

    quick_repetitions = 2

    def _table(self) -> pd.DataFrame:
        """Read the complete rows of --data, or a fixed sample of them for a quick run."""
        if self.data is None:
            raise ScreeningError("This study needs --data, the path of train.csv from UCI's Superconductivty Data.")
        try:
            table = pd.read_csv(self.data, dtype=float).dropna()
        except (OSError, ValueError) as error:
            raise ScreeningError(
                f"Cannot read --data {self.data}: {first_line(error)}. Give UCI's train.csv."
            ) from None
        if LABEL not in table:
            raise ScreeningError(f"--data {self.data} has no column {LABEL!r}. Give UCI's train.csv.")
        return table.sample(min(len(table), _QUICK_ROWS), random_state=0) if self.quick else table

    def repeat(self, setting: str, repetition: int) -> list[Record]:
        seed = self.seed_of(repetition)
        table = self._table().sample(frac=1, random_state=np.random.default_rng(seed))
        sizes = Sizes.of(len(table))
        training = slice(sizes.training)
        test = slice(sizes.training, None)
        label = table.pop(LABEL).to_numpy()
        y = label[training]
        test_y = label[test]
        known = table[training]
        standardized = ((table - known.mean()) / known.std().replace(0, 1)).to_numpy()  # (rows, covariates)
        x = standardized[training]
        test_x = standardized[test]
        # This matrix is symmetric, so its transpose serves as contiguous columns.
        atoms = gaussian_kernel(x, x)  # (training rows, training rows)
        wanted = [("sirs", method) for method in METHODS]
        scores = {segments: score(atoms.T, y, wanted, segments=segments, seed=seed) for segments in sizes.segments}
        # Every run has the threshold at which rACS, with the fewest segments, keeps `sizes.kept` atoms.
        reference = scores[sizes.segments[0]]["sirs", "rACS"]
        threshold = np.sort(reference.score)[-sizes.kept]
        records = []
        for segments, by_method in scores.items():
            for (_, method), found in by_method.items():
                kept = np.flatnonzero(found.score >= threshold)
                predicted = np.zeros(len(test_y))
                if len(kept):
                    beta = kernel_ridge(atoms[kept].T, atoms[np.ix_(kept, kept)], y)
                    predicted = gaussian_kernel(test_x, x[kept]) @ beta
                rmse = np.sqrt(np.mean((predicted - test_y) ** 2))
                records.append(
                    {"segments": segments, "method": method, "size": len(kept), "rmse": rmse, "rows": len(table)}
                )
        return records

    def report(self, records: pd.DataFrame, folder: Path) -> str:
        by_run = records.groupby(["method", "segments"])[["size", "rmse"]]
        means = by_run.mean()
        errors = by_run.sem().fillna(0)
        rows = int(records["rows"].iloc[0])
        sizes = Sizes.of(rows)
        figure = panels(2)
        axes = figure.axes
        for ax, column, name in zip(axes, ("size", "rmse"), ("mean model size", "mean test RMSE (K)"), strict=True):
            for method in METHODS:
                ax.errorbar(
                    sizes.segments, means[column][method], errors[column][method], marker="o", capsize=3, label=method
                )
            ax.set(xlabel="segments m", ylabel=name, xticks=sizes.segments)
        axes[0].legend(frameon=False)
        caption = (
            f"{rows:,} rows, {sizes.training:,} for training; {records['repetition'].nunique()} repetitions; "
            "bars are one standard error"
        )
        figure.suptitle(caption, fontsize=9)
        figure.savefig(folder / "superconductors.png")
        header = ["m"]
        for quantity in ("Atoms", "RMSE"):
            header += [f"{quantity}, {method}" for method in METHODS]
        lines = []
        for segments in sizes.segments:
            entries = []
            for column, style in (("size", ",.0f"), ("rmse", ".2f")):
                for method in METHODS:
                    mean = means[column][method, segments]
                    error = errors[column][method, segments]
                    entries.append(f"{mean:{style}} ± {error:{style}}")
            lines.append([segments, *entries])
        return f"{caption}.\n\n{markdown_table(header, lines)}"
