"""This benchmark times each kind of analysis beside the tool that specializes in it.

Usage: python -m benchmarks.specialists [markers] [covariates] [plink] [labels] [joint] [frame]

Each runs on both cores, and checks that the answers agree. `plink` needs the program plink2, which Debian packages.
"""

from __future__ import annotations

import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.testing import assert_allclose
from scipy import sparse, special

from acs_spark import load, screen
from acs_spark.kernels.arrays import Array
from benchmarks.common import race, record, session, table

_COVARIATES = 10


def _report(name: str, seconds: dict[str, float], **more: Any) -> None:
    record(name, **seconds, times_as_long=seconds["ours"] / seconds["peer"], **more)


def cells(rows: int = 50_000, genes: int = 10_000, classes: int = 20) -> Any:
    """Return an AnnData object of log-normalized counts, stored by rows as Scanpy keeps them.

    About 5% of the counts are not zero. Each class has 25 markers.
    """
    import anndata

    random = np.random.default_rng(0)
    kind = random.integers(0, classes, rows)
    rates = np.tile(0.051 * random.gamma(2, 0.5, genes), (classes, 1))  # (classes, genes)
    rates[np.arange(25 * classes) // 25, random.permutation(genes)[: 25 * classes]] *= 4
    parts = []
    for part in np.array_split(kind, 50):
        counts = sparse.csr_matrix(random.poisson(rates[part]).astype(np.float32))
        parts.append(counts.multiply(1e4 / counts.sum(axis=1)).log1p().astype(np.float32))
    about = pd.DataFrame({"kind": pd.Categorical([f"type {at:02}" for at in kind])}, np.arange(rows).astype(str))
    return anndata.AnnData(sparse.vstack(parts, "csr"), about)


def markers() -> None:
    """Time --per-class on single-cell counts, beside illico's Wilcoxon test."""
    import illico
    from loguru import logger

    logger.remove()
    data = cells()
    runners = {
        "ours": partial(screen, data, "kind", per_class=True, top_k=25),
        "peer": partial(illico.asymptotic_wilcoxon, data, True, "kind", n_threads=2),
    }
    seconds, answers = race(runners, 5)
    ours = answers["ours"].scores
    theirs = answers["peer"].loc[list(zip(ours["label"], ours["feature"], strict=True))]
    class_sizes = data.obs["kind"].value_counts()
    inside = class_sizes[ours["label"]]
    auc = theirs["statistic"].to_numpy() / (inside * (len(data) - inside)).to_numpy()
    scored = ours["auc"].notna()
    assert_allclose(np.abs(ours["auc"] - 0.5)[scored], np.abs(auc - 0.5)[scored], atol=1e-9)
    _report("markers vs illico", seconds)


def _genotypes(random: np.random.Generator, variants: int, people: int) -> Array:
    """Draw allele counts with the shape (variants, people), at frequencies from 1% to 50%."""
    limit = (256 * random.uniform(0.01, 0.5, (variants, 1))).astype(np.uint8)
    draws = np.frombuffer(random.bytes(2 * variants * people), np.uint8).reshape(2, variants, people)
    return (draws < limit).sum(axis=0, dtype=np.int8)


def _traits(random: np.random.Generator, causal: Array) -> pd.DataFrame:
    """Draw covariates, and a label that depends on them and on `causal`, which has the shape (variants, people)."""
    traits = pd.DataFrame(random.standard_normal((causal.shape[1], _COVARIATES))).add_prefix("c")
    return traits.assign(y=traits.sum(axis=1) / 4 + causal.sum(axis=0) / 8 + random.standard_normal(len(traits)))


def covariates() -> None:
    """Time least squares on int8 genotypes, stored both ways, beside a float32 matrix product."""
    import anndata

    random = np.random.default_rng(0)
    by_variant = _genotypes(random, 20_000, 20_000)
    traits = _traits(random, by_variant[:10]).rename(str)
    basis = np.linalg.qr(np.column_stack([np.ones(len(traits)), traits]))[0]
    single = basis.astype(np.float32)

    def product(x: Array, step: int) -> Array:
        """Return each variant's partial correlation with the label, from `step` rows or columns of x at a time."""
        sums = np.zeros((x.shape[1], basis.shape[1]))  # (variants, terms)
        squares = np.zeros(x.shape[1])  # (variants,)
        for start in range(0, len(x), step):
            # x is square, and is cut along the axis that keeps each part contiguous.
            part = slice(start, start + step)
            rows = part if x.flags.c_contiguous else slice(None)
            columns = slice(None) if x.flags.c_contiguous else part
            block = x[rows, columns].astype(np.float32)
            sums[columns] += block.T @ single[rows]
            squares[columns] += np.einsum("ij,ij->j", block, block)
        return sums[:, -1] / np.sqrt(squares - (sums[:, :-1] ** 2).sum(axis=1))

    for layout, x in (("by variant", by_variant.T), ("by person", np.ascontiguousarray(by_variant.T))):
        ours = partial(screen, anndata.AnnData(x, traits), "y", given="c*", measure="pearson", top_k=10)
        # The peer gets the best of these block sizes.
        seconds, answers = race({"ours": ours} | {f"{step}": partial(product, x, step) for step in (32, 128, 512)}, 5)
        assert_allclose(answers["ours"].scores["score"], np.abs(answers["128"]), atol=1e-4)
        _report(f"int8 {layout} vs a float32 product", {"ours": seconds.pop("ours"), "peer": min(seconds.values())})


def write_bed(stem: Path, people: int, variants: int, missing: float = 0.0) -> None:
    """Write a PLINK fileset, with the label and the covariates in a table beside it. `missing` is the share of gaps."""
    random = np.random.default_rng(0)
    with open(f"{stem}.bed", "wb") as bed:
        bed.write(b"\x6c\x1b\x01")
        for start in range(0, variants, 1000):
            counts = _genotypes(random, min(1000, variants - start), people)
            if start == 0:
                traits = _traits(random, counts[:10])
            codes = np.array([3, 2, 0], np.uint8)[counts]
            codes.flat[random.integers(0, codes.size, int(missing * codes.size))] = 1
            bed.write((codes[:, ::4] | codes[:, 1::4] << 2 | codes[:, 2::4] << 4 | codes[:, 3::4] << 6).tobytes())
    lines = (f"{1 + 22 * at // variants}\trs{at}\t0\t{1 + 1000 * at}\tA\tG\n" for at in range(variants))
    Path(f"{stem}.bim").write_text("".join(lines))
    Path(f"{stem}.fam").write_text("".join(f"p{at} p{at} 0 0 1 -9\n" for at in range(people)))
    names = [f"p{at}" for at in range(people)]
    pd.concat([pd.DataFrame({"FID": names, "IID": names}), traits], axis=1).to_csv(f"{stem}.tsv", sep="\t", index=False)


def _peak_megabytes(command: str) -> float:
    """Run a command, and return its peak memory.

    It is started from a small process of its own, since a child's peak begins at that of the process which forked it.
    """
    script = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    return int(subprocess.check_output([sys.executable, "-S", "-c", script, *command.split()])) / 1000


def plink() -> None:
    """Time whole commands beside plink2: with every call present, and on a tenth of the variants with 1% missing."""
    for missing, variants in ((0.0, 100_000), (0.01, 10_000)):
        with tempfile.TemporaryDirectory() as folder:
            stem = Path(folder, "study")
            write_bed(stem, 20_000, variants, missing)
            commands = {
                "ours": f"acs-screen --input {stem}.bed --label-file {stem}.tsv --label y --given c* --measure pearson "
                f"--fdr 0.05 --engine local --quiet --overwrite --output {folder}/out",
                "peer": f"plink2 --bfile {stem} --pheno {stem}.tsv --pheno-name y --covar {stem}.tsv --covar-name "
                f"c0-c9 --glm hide-covar omit-ref --threads 2 --out {stem}",
            }
            seconds, megabytes = race({name: partial(_peak_megabytes, line) for name, line in commands.items()}, 3)
            ours = load(f"{folder}/out").scores
            theirs = pd.read_csv(f"{stem}.y.glm.linear", sep="\t")
        assert_allclose(ours[["effect", "std_error"]], theirs[["BETA", "SE"]], rtol=1e-5, atol=1e-9)
        _report(f".bed with {missing:.0%} missing vs plink2", seconds, megabytes=megabytes["ours"])


def labels() -> None:
    """Time `pearson` with 200 labels, beside one matrix product with its p-values."""
    random = np.random.default_rng(0)
    x = random.standard_normal((5000, 5000))  # (rows, features)
    y = random.standard_normal((5000, 200))  # (rows, labels)

    def product() -> Array:
        standard_x = (x - x.mean(axis=0)) / x.std(axis=0)
        standard_y = (y - y.mean(axis=0)) / y.std(axis=0)
        r = standard_y.T @ standard_x / len(x)  # (labels, features)
        return 2 * special.stdtr(len(x) - 2, -np.abs(r) * np.sqrt((len(x) - 2) / (1 - r * r)))

    seconds, answers = race({"ours": partial(screen, x, y, measure="pearson", fdr=0.05), "peer": product}, 5)
    assert_allclose(answers["ours"].scores["p_value"], answers["peer"].ravel(), rtol=0.02)
    _report("200 labels vs one product", seconds)


def joint() -> None:
    """Time --joint with many true features, beside one fit of LightGBM."""
    import lightgbm

    for rows, true in ((60_000, 20), (4000, 30)):
        random = np.random.default_rng(0)
        x = random.standard_normal((rows, 100))
        y = x[:, :true].sum(axis=1) + random.standard_normal(rows)
        runners: dict[str, Callable[[], Any]] = {
            "ours": partial(screen, x, y, joint=True),
            "peer": partial(lightgbm.LGBMRegressor(importance_type="gain", verbose=-1).fit, x, y),
        }
        seconds, answers = race(runners, 3)
        by_gain = np.argsort(-answers["peer"].feature_importances_)[:true]
        assert sorted(answers["ours"].retained_indices) == sorted(by_gain) == list(range(true))
        _report(f"joint, {rows:,} rows vs LightGBM", seconds)


def _count_rows(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    yield pa.record_batch({"rows": [sum(batch.num_rows for batch in batches)]})


def frame() -> None:
    """Time a filtered DataFrame. The peer only moves its rows to Python, in the quickest way: as one array column."""
    spark = session()
    with table(500_000, 400) as path:
        rows = spark.read.parquet(str(path)).where("x7 > -4")
        packed = rows.selectExpr("y", f"array({', '.join(name for name in rows.columns if name != 'y')})")
        runners: dict[str, Callable[[], Any]] = {
            "ours": partial(screen, rows, "y", top_k=10),
            "peer": lambda: sum(row[0] for row in packed.mapInArrow(_count_rows, "rows long").collect()),
        }
        seconds, answers = race(runners, 3)
    assert answers["ours"].run["sizes"]["rows"] == answers["peer"]
    _report("filtered frame vs counting its rows", seconds)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    benchmarks = {each.__name__: each for each in (markers, covariates, plink, labels, joint, frame)}
    for name in sys.argv[1:] or benchmarks:
        benchmarks[name]()
