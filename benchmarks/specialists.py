"""python -m benchmarks.specialists [markers] [covariates] [plink] [labels] [joint] [frame]: beside the specialist
tools.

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
    """Log-normalized counts, 5% of them non-zero, by rows as Scanpy keeps them. Each class has 25 markers."""
    import anndata

    random = np.random.default_rng(0)
    kind, parts = random.integers(0, classes, rows), []
    rates = np.tile(0.051 * random.gamma(2, 0.5, genes), (classes, 1))
    rates[np.arange(25 * classes) // 25, random.permutation(genes)[: 25 * classes]] *= 4
    for part in np.array_split(kind, 50):
        counts = sparse.csr_matrix(random.poisson(rates[part]).astype(np.float32))
        parts.append(counts.multiply(1e4 / counts.sum(axis=1)).log1p().astype(np.float32))
    about = pd.DataFrame({"kind": pd.Categorical([f"type {at:02}" for at in kind])}, np.arange(rows).astype(str))
    return anndata.AnnData(sparse.vstack(parts, "csr"), about)


def markers() -> None:
    import illico
    from loguru import logger

    logger.remove()
    data = cells()
    runners = {
        "ours": partial(screen, data, "kind", per_class=True, top_k=25),
        "peer": partial(illico.asymptotic_wilcoxon, data, True, "kind", n_threads=2),
    }
    seconds, answers = race(runners, 5)
    ours, sizes = answers["ours"].scores, data.obs["kind"].value_counts()
    theirs, inside = answers["peer"].loc[list(zip(ours["label"], ours["feature"], strict=True))], sizes[ours["label"]]
    auc = theirs["statistic"].to_numpy() / (inside * (len(data) - inside)).to_numpy()
    scored = ours["auc"].notna()
    assert_allclose(np.abs(ours["auc"] - 0.5)[scored], np.abs(auc - 0.5)[scored], atol=1e-9)
    _report("markers vs illico", seconds)


def _genotypes(random: np.random.Generator, variants: int, people: int) -> Array:
    """By variant and person, with allele frequencies from 1% to 50%."""
    limit = (256 * random.uniform(0.01, 0.5, (variants, 1))).astype(np.uint8)
    draws = np.frombuffer(random.bytes(2 * variants * people), np.uint8).reshape(2, variants, people)
    return (draws < limit).sum(axis=0, dtype=np.int8)


def _traits(random: np.random.Generator, causal: Array) -> pd.DataFrame:
    traits = pd.DataFrame(random.standard_normal((causal.shape[1], _COVARIATES))).add_prefix("c")
    return traits.assign(y=traits.sum(axis=1) / 4 + causal.sum(axis=0) / 8 + random.standard_normal(len(traits)))


def covariates() -> None:
    import anndata

    random = np.random.default_rng(0)
    by_variant = _genotypes(random, 20_000, 20_000)
    traits = _traits(random, by_variant[:10]).rename(str)
    basis = np.linalg.qr(np.column_stack([np.ones(len(traits)), traits]))[0]
    single = basis.astype(np.float32)

    def product(x: Array, step: int) -> Array:
        sums, squares = np.zeros((x.shape[1], basis.shape[1])), np.zeros(x.shape[1])
        for start in range(0, len(x), step):
            rows, columns = slice(start, start + step), slice(None)
            rows, columns = (rows, columns) if x.flags.c_contiguous else (columns, rows)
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
    """With the label and the covariates in a table beside it."""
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
    """Started from a small process of its own, since a child's peak begins at that of the process which forked it."""
    script = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    return int(subprocess.check_output([sys.executable, "-S", "-c", script, *command.split()])) / 1000


def plink() -> None:
    """Whole commands, with every call present, and on a tenth of the variants with 1% of the calls missing."""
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
            ours, theirs = load(f"{folder}/out").scores, pd.read_csv(f"{stem}.y.glm.linear", sep="\t")
        assert_allclose(ours[["effect", "std_error"]], theirs[["BETA", "SE"]], rtol=1e-5, atol=1e-9)
        _report(f".bed with {missing:.0%} missing vs plink2", seconds, megabytes=megabytes["ours"])


def labels() -> None:
    random = np.random.default_rng(0)
    x, y = random.standard_normal((5000, 5000)), random.standard_normal((5000, 200))

    def product() -> Array:
        left, right = ((side - side.mean(axis=0)) / side.std(axis=0) for side in (x, y))
        r = right.T @ left / len(x)
        return 2 * special.stdtr(len(x) - 2, -np.abs(r) * np.sqrt((len(x) - 2) / (1 - r * r)))

    seconds, answers = race({"ours": partial(screen, x, y, measure="pearson", fdr=0.05), "peer": product}, 5)
    assert_allclose(answers["ours"].scores["p_value"], answers["peer"].ravel(), rtol=0.02)
    _report("200 labels vs one product", seconds)


def joint() -> None:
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
    """The peer only moves the rows to Python, as one array column, which is the quickest way."""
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
