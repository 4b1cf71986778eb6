"""Tables and assertions that the tests share."""

import contextlib
import datetime
import socket
import subprocess
import time
from pathlib import Path

import numpy as np
import oracle
import pandas as pd
import pyarrow as pa
from numpy.testing import assert_allclose

from acs_spark import screen
from acs_spark.statistics.randomness import random_segments

ROOT = Path(__file__).parents[1]
ALL = oracle.MEASURES
PAPER = ["pearson", "kendall", "sirs", "dcor"]


def awkward_table(rows=90, seed=0):
    """Ties, gaps, infinities, unscorable features, and sites of 1 to about 40 rows."""
    random = np.random.default_rng(seed)
    y = random.choice([-1.0, 0.0, 0.5, 2.0, 2.5, 7.0], rows)
    noise = random.normal(size=(7, rows))
    table = pd.DataFrame(
        {
            "linear": y + 3 * noise[0],
            "curved": (y - 2) ** 2 + 5 * noise[1],
            "tied": np.round(noise[2] - y / 3),
            "binary": (noise[3] + y / 4 > 1).astype(float),
            "gaps": np.where(random.random(rows) < 0.35, np.nan, np.round(noise[4] + y, 1)),
            "infinite": np.where(random.random(rows) < 0.1, np.inf * np.sign(noise[5]), noise[5]),
            "sparse": np.where(random.random(rows) < 0.85, 0.0, noise[6]),
            "constant": 0.3,
            "blank": np.nan,
            "y": y,
            "site": np.concatenate([[0, 1, 1, 2, 2, 2, 3, 3, 3, 3], random.choice([4, 5, 5, 6, 6, 6], rows - 10)]),
        }
    )
    table.loc[[17, 40], "y"] = np.nan
    return table


def features_of(table):
    return [name for name in table if name not in ("y", "site")]


def random_partitions(y, segments, repeats=1, seed=0):
    """The product's own assignment, which tests/statistics/test_segments.py checks apart."""
    labelled = np.isfinite(np.asarray(y))
    positions = np.maximum(np.cumsum(labelled) - 1, 0)
    rows = int(labelled.sum())
    return [random_segments(positions, rows=rows, segments=segments, seed=seed, repeat=r) for r in range(repeats)]


def assert_matches_oracle(result, table, partitions, method, **settings):
    for measure, found in result.scores.groupby("measure"):
        expected = [
            oracle.score(table[name].to_numpy(), table["y"].to_numpy(), partitions, measure, method, **settings)
            for name in features_of(table)
        ]
        assert np.isfinite(expected).sum() > len(expected) / 2
        assert_allclose(found["score"], expected, rtol=1e-9, atol=1e-12, err_msg=f"{measure} by {method}")
        assert ((found["status"] == "ok") == np.isfinite(expected)).all()


def assert_same_scores(left, right, *, names=True, tolerance=1e-12):
    assert left.scores["score"].notna().any()
    for column in ("score", "signed"):
        assert_allclose(left.scores[column], right.scores[column], rtol=0, atol=tolerance)
    assert_allclose(left.scores["p_value"], right.scores["p_value"], rtol=1e3 * tolerance, atol=1e-300)
    for column in ("n", "status", "measure", *["feature"] * names):
        assert left.scores[column].tolist() == right.scores[column].tolist()


@contextlib.contextmanager
def settings_of(spark, **settings):
    for name, value in settings.items():
        spark.conf.set(name, value)
    try:
        yield
    finally:
        for name in settings:
            spark.conf.unset(name)


def row_of(x, y, measure, **options):
    """The result for one feature."""
    return screen(pd.DataFrame({"x": x, "y": y}), "y", measure=measure, **options).scores.iloc[0]


def write_parts(table, folder, cuts, kind="parquet"):
    """Each file has its columns in another order."""
    folder.mkdir()
    for index, rows in enumerate(np.split(np.arange(len(table)), cuts)):
        name = f"{index:0{len(str(len(cuts)))}}"
        part = table.iloc[rows, np.roll(np.arange(table.shape[1]), index)]
        if kind == "csv":
            part.to_csv(folder / f"{name}.csv", index=False)
        else:
            part.to_parquet(folder / f"{name}.parquet", index=False, row_group_size=10)
    return folder


def sources_of(table, folder, spark):
    """The table as each kind of source, with the options that choose its engine."""
    parquet, text = (write_parts(table, folder / kind, [len(table) // 3], kind) for kind in ("parquet", "csv"))
    frame = spark.read.parquet(str(parquet))
    return [(parquet, {}), (text, {"engine": "local"}), (frame.where("rand(0) < 2"), {})]


def signal_table(rows=400, features=12, seed=0):
    """y depends on x0 linearly, and on x1 through its square."""
    x = np.random.default_rng(seed).normal(size=(rows, features + 1))
    return pd.DataFrame(x[:, :-1]).add_prefix("x").assign(y=x[:, 0] + x[:, 1] ** 2 + x[:, -1] / 4)


def nested_table(rows=240):
    """Structs, a map, arrays and times, with nulls at each level; and the same values as plain columns."""
    random, start = np.random.default_rng(0), datetime.datetime(1970, 1, 1, tzinfo=datetime.timezone.utc)
    nested, flat = [], []
    for noise, (age, day, seconds, length), absent in zip(
        random.normal(size=(rows, 9)).tolist(),
        random.integers([20, 19_000, 0, 0], [70, 19_006, 10**9, 4], (rows, 4)).tolist(),
        random.random((rows, 5)) < 0.2,
        strict=True,
    ):
        home = None if absent[0] else {"city": "ab"[age % 2], "size": noise[0]}
        user = None if absent[1] else {"age": age, "home": home, "joined": (start + datetime.timedelta(age**2)).date()}
        clicks = {key: noise[1 + at] for at, key in enumerate(("ad", "it's", "mail")) if not absent[2 + at]}
        v, y = noise[4 : 4 + length], age / 10 + noise[1] + day / 2 + noise[8] / 2
        times = {"day": (start + datetime.timedelta(day)).date(), "at": start + datetime.timedelta(seconds=seconds)}
        nested.append(
            {"user": user, "clicks": clicks, "v": v or None, "items": [{"n": length}], **times, "x": noise[7], "y": y}
        )
        flat.append(
            {"user.age": user and age, "user.home.city": user and home and home["city"]}
            | {"user.home.size": user and home and home["size"], "user.joined": user and age**2}
            | {f"clicks[{key}]": clicks.get(key) for key in ("ad", "it's", "mail")}
            | {f"v[{at}]": v[at] if at < length else None for at in range(3)}
            | {"items[0].n": length, "day": day, "at": seconds / 86_400, "x": noise[7], "y": y}
        )
    table, clicks = pa.Table.from_pylist(nested), [list(row["clicks"].items())[::-1] for row in nested]
    return table.set_column(1, "clicks", pa.array(clicks, pa.map_(pa.string(), pa.float64()))), pd.DataFrame(flat)


def run(*command, expect=0, **settings):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=300, check=False, **settings)
    assert done.returncode == expect, done.stdout[-3000:] + done.stderr[-3000:]
    return done


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
    return value
