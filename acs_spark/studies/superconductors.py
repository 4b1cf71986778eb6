"""Figure 2: screen Gaussian kernel atoms by SIRS, then predict with kernel ridge regression on those kept."""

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
METHODS = ("SAS", "ACS", "rACS")
_FOLDS = 10
_PENALTIES = np.logspace(-12, -1, 23)


class Sizes(NamedTuple):
    training: int
    kept: int
    segments: list[int]

    @classmethod
    def of(cls, rows: int) -> Sizes:
        """The paper's on the whole UCI file: 20,000, 800, and m = 10, 100, 200, 500. Fewer rows scale them."""
        training = min(20_000, int(rows * 0.96) // 200 * 200)
        if not training:
            raise ScreeningError(f"The study needs at least 210 complete rows, and --data has {rows}.")
        return cls(training, training // 25, sorted({max(1, training // size) for size in (2000, 200, 100, 40)}))


def gaussian_kernel(left: Array, right: Array) -> Array:
    kernel = left @ right.T
    kernel *= 2
    kernel -= (left**2).sum(axis=1)[:, None]
    kernel -= (right**2).sum(axis=1)
    kernel /= BANDWIDTH**2
    return np.exp(kernel, out=kernel)


def _ridge_path(gram: Array, moment: Array, rows: int) -> Array:
    """The coefficients for every penalty, from one eigendecomposition."""
    values, vectors = np.linalg.eigh(gram)
    return vectors @ ((vectors.T @ moment)[:, None] / (np.maximum(values, 0)[:, None] + rows * _PENALTIES))


def kernel_ridge(atoms: Array, among_atoms: Array, y: Array) -> Array:
    """The β that minimizes mean (y − atoms·β)² + λ·βᵀ·among_atoms·β, with λ by cross-validation. Rows are shuffled."""
    values, vectors = np.linalg.eigh(among_atoms)
    independent = values > 1e-10 * values[-1]
    basis = vectors[:, independent] / np.sqrt(values[independent])  # in it the penalty is the plain norm
    design = atoms @ basis
    gram, moment = design.T @ design, design.T @ y
    errors = np.zeros(len(_PENALTIES))
    for held, held_y in zip(np.array_split(design, _FOLDS), np.array_split(y, _FOLDS), strict=True):
        path = _ridge_path(gram - held.T @ held, moment - held.T @ held_y, len(y) - len(held_y))
        errors += ((held @ path - held_y[:, None]) ** 2).sum(axis=0)
    return basis @ _ridge_path(gram, moment, len(y))[:, errors.argmin()]


class Superconductors(Study):
    quick_repetitions = 2

    def _table(self) -> pd.DataFrame:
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
        return table.sample(min(len(table), 1300), random_state=0) if self.quick else table

    def repeat(self, setting: str, repetition: int) -> list[Record]:
        seed = self.seed_of(repetition)
        table = self._table().sample(frac=1, random_state=np.random.default_rng(seed))
        sizes = Sizes.of(len(table))
        y, test_y = np.split(table.pop(LABEL).to_numpy(), [sizes.training])
        known = table[: sizes.training]
        x, test_x = np.split(((table - known.mean()) / known.std().replace(0, 1)).to_numpy(), [sizes.training])
        atoms = gaussian_kernel(x, x)  # symmetric, so its transpose serves as contiguous columns
        scores = {
            m: score(atoms.T, y, [("sirs", method) for method in METHODS], segments=m, seed=seed)
            for m in sizes.segments
        }
        threshold = np.sort(scores[sizes.segments[0]]["sirs", "rACS"].score)[-sizes.kept]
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
        groups = records.groupby(["method", "segments"])[["size", "rmse"]]
        means, errors = groups.mean(), groups.sem().fillna(0)
        rows = int(records["rows"].iloc[0])
        sizes = Sizes.of(rows)
        figure, axes = panels(2)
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
        header = ["m", *(f"{what}, {method}" for what in ("Atoms", "RMSE") for method in METHODS)]
        lines = [
            [
                m,
                *(
                    f"{means[column][method, m]:{style}} ± {errors[column][method, m]:{style}}"
                    for column, style in (("size", ",.0f"), ("rmse", ".2f"))
                    for method in METHODS
                ),
            ]
            for m in sizes.segments
        ]
        return f"{caption}.\n\n{markdown_table(header, lines)}"
