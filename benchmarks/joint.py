"""This benchmark compares --joint with LightGBM's gain and with mrmr.

Usage: python -m benchmarks.joint [speed] [tables DIR]

DIR holds arrhythmia.data, dexter_train.libsvm, superconductivity_8506.csv and ames.csv. Any that is absent is left out.
"""

from __future__ import annotations

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import lightgbm
import mrmr
import numpy as np
import pandas as pd
from sklearn import datasets, ensemble, model_selection

from acs_spark import screen
from acs_spark.kernels.arrays import Array
from acs_spark.studies.models import MODELS, generate
from benchmarks.common import race, record

SIZE = 10
"""Each method chooses this many features from a real table."""
Table = tuple[str, Array, Array, bool]
"""A table is a name, features (rows, features), a label (rows,), and whether the label is classes."""


def by_gain(x: Array, y: Array, classes: bool, size: int = SIZE) -> list[int]:
    """Return the positions of the `size` features with the greatest gain in a LightGBM model."""
    model = (lightgbm.LGBMClassifier if classes else lightgbm.LGBMRegressor)(importance_type="gain", verbose=-1)
    return np.argsort(-model.fit(x, y).feature_importances_)[:size].tolist()


def by_mrmr(x: Array, y: Array, classes: bool, size: int = SIZE) -> list[int]:
    """Return the positions of the `size` features that mrmr chooses among those that are not constant."""
    choose = mrmr.mrmr_classif if classes else mrmr.mrmr_regression
    return choose(pd.DataFrame(x).loc[:, x.std(axis=0) > 0], pd.Series(y), size, show_progress=False)


def by_acs(joint: bool) -> Callable[[Array, Array, bool], list[int]]:
    """Return a function like `by_gain` that chooses with `screen`, jointly or by each feature's own score."""
    return lambda x, y, classes: (
        screen(x, y, top_k=SIZE, joint=joint, label_type="classes" if classes else "auto").retained_indices
    )


def _tables(folder: Path) -> Iterator[Table]:
    """Yield scikit-learn's digits, and then each of the real tables that the folder holds."""
    x, y = datasets.load_digits(return_X_y=True)
    yield "digits", x, y, True
    if (path := folder / "arrhythmia.data").exists():
        table = pd.read_csv(path, header=None, na_values="?")
        yield (
            "arrhythmia",
            table.iloc[:, :-1].fillna(table.median()).to_numpy(),
            (table.iloc[:, -1] == 1).to_numpy(),
            True,
        )
    if (path := folder / "dexter_train.libsvm").exists():
        x, y = datasets.load_svmlight_file(path)
        yield "Dexter", x[:, x.getnnz(axis=0) > 0].toarray(), y, True
    for name, file, label in (
        ("superconductors", "superconductivity_8506.csv", "critical_temp"),
        ("Ames", "ames.csv", "SalePrice"),
    ):
        if (path := folder / file).exists():
            table = pd.read_csv(path).select_dtypes("number").drop(columns=["Order", "PID"], errors="ignore")
            yield (
                name,
                table.drop(columns=label).fillna(table.median()).to_numpy(float),
                table[label].to_numpy(float),
                False,
            )


def tables(folder: Path) -> None:
    """Choose ten features on two thirds of the rows, and judge them by ExtraTrees' accuracy or R² on the rest."""
    choosers = {"marginal dcor": by_acs(False), "mrmr": by_mrmr, "LightGBM": by_gain, "joint": by_acs(True)}
    means = []
    for name, x, y, classes in _tables(folder):
        found: dict[str, list[float]] = {chooser: [] for chooser in choosers}
        for seed in range(5):
            train, test = model_selection.train_test_split(np.arange(len(y)), test_size=1 / 3, random_state=seed)
            for chooser, choose in choosers.items():
                kept = x[:, choose(x[train], y[train], classes)]
                judge = (ensemble.ExtraTreesClassifier if classes else ensemble.ExtraTreesRegressor)(random_state=0)
                found[chooser].append(judge.fit(kept[train], y[train]).score(kept[test], y[test]))
        means.append({chooser: float(np.mean(values)) for chooser, values in found.items()})
        record(f"ten features, {name}", **means[-1])
    record("ten features, mean", **pd.DataFrame(means).mean().to_dict())


def speed() -> None:
    """Time each method on the paper's model (e), with 10,000 rows and 10,000 features."""
    x, y = generate("e", 10_000, 10_000, seed=0)
    seconds, answers = race({"dcor": lambda: screen(x, y), "joint": lambda: screen(x, y, joint=True)}, 2)
    assert sorted(answers["joint"].retained_indices) == list(MODELS["e"].active)
    for name, choose in (("LightGBM", by_gain), ("mrmr", by_mrmr)):
        start = time.perf_counter()
        print(name, "chooses", choose(x, y, False, 4), flush=True)
        seconds[name] = time.perf_counter() - start
    record("joint, 10,000 x 10,000", **seconds)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if "speed" in sys.argv:
        speed()
    if "tables" in sys.argv:
        tables(Path(sys.argv[-1]))
