"""Fuzz the parsers that we wrote ourselves. Any outcome but a result or a ScreeningError is a finding.

    python tests/programs/fuzz.py footer|text|libsvm SECONDS FOLDER [SEED]

Inputs are mutations of sound files. They run in child processes under a cap on memory and time, so that an abort or
a hang is a finding too. FOLDER gets one input for each kind of finding. Keep the small ones in tests/fuzzed/.
"""

import gzip
import io
import multiprocessing
import random
import resource
import signal
import sys
import time
import traceback
import warnings
from pathlib import Path

TESTS = Path(__file__).parents[1]
sys.path[:0] = [str(TESTS.parent), str(TESTS), str(TESTS / "sources" / "text")]

MEMORY_BYTES = 4 * 2**30
CASE_SECONDS = 30
TOKENS = [
    *(bytes([byte]) for byte in b"\n\r\t ,;|\"'#!:-+.%$e0(\\\x00\x1a\xff\xc3"),
    *(
        b"\r\n",
        b'""',
        b"NA",
        b"inf",
        b"nan",
        b"1e999",
        b"1e-999",
        b"9" * 19,
        b"9" * 400,
        b"qid:",
        b"Total",
        b"sep=",
        b"y",
    ),
    *(
        b"\xef\xbb\xbf",
        b"\xff\xfe",
        b"true",
        b"#N/A",
        b"99999:1",
        b"99999999:1",
        b"0:1",
        b"_table_begin",
        b"1,000",
        b" kg",
        b"\xd9\xa3",
    ),
]


def sound_footers():
    import numpy as np
    import pyarrow as pa
    import pyarrow.parquet as pq

    y = np.arange(12.0) % 5
    flat = pa.table({"a": y**2, "b": pa.array(y, pa.int8()), "c": pa.array(y).cast(pa.decimal128(9, 2)), "y": y})
    words = flat.set_column(3, "y", pa.array(["u", "v"] * 6).dictionary_encode())
    vectors = pa.array([{"type": 0, "size": 3, "indices": [1], "values": [own]} for own in y])
    arrays = pa.table({"v": [[own, -own] for own in y], "y": y})
    for table in (
        flat,
        words,
        pa.table(flat.to_pandas().iloc[[3, 1, 2, 0, 5, 4]]),
        arrays,
        pa.table({"v": vectors, "y": y}),
    ):
        for settings in ({"store_schema": False}, {"row_group_size": 5, "write_page_index": True}):
            pq.write_table(table, sink := io.BytesIO(), **settings)
            yield sink.getvalue()


def sound_texts():
    from test_delimited import FORMS, TEXT

    yield from (form.encode() if isinstance(form, str) else form for form in FORMS.values())
    yield f'!title\t"a"\n!series_matrix_table_begin\n{TEXT}!series_matrix_table_end\n'.encode()
    yield from (
        b"#A\tB\n#1\t1\nx\ty\n1\t2\n3\t1\n2\t5\n7\t0\n",
        b",a,b\n,c,d\ny,,\n1,2%,$3\n2,3%,$1\n0,1%,$2\nTotal,6%,$6\n",
    )


def sound_libsvm():
    rows = b"1 1:0.5 3:2\n0 2:1e-3 # note\n-1 qid:3 1:2 2:1\n+1 0:4 3:1\n2 3:7\n"
    return [rows, rows.replace(b"\n", b"\r\n"), rows.decode().encode("utf-16"), gzip.compress(rows)]


def mutated(data, draw, first=0):
    """Only the bytes from `first` on are changed."""
    data = bytearray(data)
    for _ in range(draw.choice([1, 1, 2, 3, 8])):
        at = draw.randint(first, max(first, len(data) if first or draw.random() < 0.6 else min(len(data), 80)))
        size, kind = draw.choice([1, 1, 2, 5, 40]), draw.randrange(7)
        if kind < 2 and at < len(data):
            data[at] = data[at] ^ 1 << draw.randrange(8) if kind else draw.randrange(256)
        elif kind == 2:
            del data[at : at + (size if draw.random() < 0.9 else len(data))]
        elif kind == 3:
            data[at:at] = data[at : at + size] * draw.choice([1, 2, 300])
        else:
            token = draw.choice([b"\xff\xff\xff\xff\x0f", b"\x00", b"\x01", b"\x1c", b"\xf9"] if first else TOKENS)
            data[at : at + size * (kind == 4)] = token
    return bytes(data)


def mutated_footer(data, draw):
    first = len(data) - 8 - int.from_bytes(data[-8:-4], "little")
    body = mutated(data[:-8], draw, first)
    return body + (len(body) - first).to_bytes(4, "little") + b"PAR1"


def parse(target, path):
    """As tests/test_fuzzed.py does it again for the inputs that are kept."""
    from pyarrow import fs

    from acs_spark import ScreeningError, screen
    from acs_spark.sources.files.listing import reading
    from acs_spark.sources.parquet.footers import Opener

    def excerpt():
        opener = Opener(fs.LocalFileSystem(), ["y", "b"])
        file = [opener.open(str(path)) for _ in range(2)][1]  # the second time, its footer is cut down
        with reading(str(path)):
            file.reader.read_all(file.positions.leaves(["y", "b"]))

    def run(label="y", **options):
        return lambda: repr(screen(path, label, engine="local", measure="pearson", **options))

    attempts = {
        "footer": [run(format="parquet"), excerpt],
        "text": [
            run(),
            run(transpose=True, format="csv"),
            run("1", categorical="auto,0", format="csv", skip_bad_rows=True),
        ],
        "libsvm": [run("label", format="libsvm", features="?")],
    }
    outcomes = []
    for attempt in attempts[target]:
        try:
            attempt()
            outcomes.append("read")
        except ScreeningError as error:
            outcomes.append(str(error))
    return outcomes


def work(target, folder, seed, deadline, count):
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_BYTES, MEMORY_BYTES))
    warnings.simplefilter("ignore")
    draw, path = random.Random(seed), folder / f"current.{target}"
    sound = list({"footer": sound_footers, "text": sound_texts, "libsvm": sound_libsvm}[target]())
    while time.time() < deadline:
        path.write_bytes((mutated_footer if target == "footer" else mutated)(draw.choice(sound), draw))
        count.value += 1
        signal.alarm(CASE_SECONDS)
        try:
            parse(target, path)
        except Exception as error:
            place = [frame for frame in traceback.extract_tb(error.__traceback__) if "acs_spark" in frame.filename][-1]
            keep(path, f"{type(error).__name__} in {Path(place.filename).stem}.{place.name}", repr(error)[:200])


def keep(path, kind, detail):
    """The smallest input of each kind."""
    kept = path.with_stem(kind)
    if not kept.exists():
        print(f"{kind}: {detail}", flush=True)
    if not kept.exists() or kept.stat().st_size > path.stat().st_size:
        path.replace(kept)


def main(target, seconds, folder, seed=0):
    folder, deadline, context = Path(folder), time.time() + float(seconds), multiprocessing.get_context("spawn")
    folder.mkdir(parents=True, exist_ok=True)
    count = context.Value("q", 0)
    while time.time() < deadline:
        child = context.Process(target=work, args=(target, folder, f"{seed} {count.value}", deadline, count))
        child.start()
        child.join()
        if child.exitcode:
            keep(folder / f"current.{target}", f"exit {child.exitcode} at {count.value}", "the process died")
    print(f"{count.value:,} inputs")


if __name__ == "__main__":
    main(*sys.argv[1:])
