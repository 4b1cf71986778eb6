"""CSV and libsvm as people save them."""

import csv
import gzip
import io
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from sklearn.datasets import dump_svmlight_file
from tables import PAPER, assert_same_scores

from acs_spark import ScreeningError, limits, screen
from acs_spark.sources.text import lines
from acs_spark.sources.text.detection import sample

random = np.random.default_rng(0)
CLEAN = pd.DataFrame(
    {
        "größe": random.normal(size=24).round(2),
        "price": (random.lognormal(7, 2, 24)).round(2),
        "count": random.integers(-3000, 3000, 24).astype(float),
        "gaps": np.where(np.arange(24) % 5 == 0, np.nan, random.normal(size=24).round(4)),
        "y": random.integers(0, 9, 24) / 4,
    }
)
TEXT = CLEAN.to_csv(index=False)
HEADER, *ROWS = TEXT.splitlines()


def grouped(thousands, decimal, **settings):
    marks = str.maketrans({",": thousands, ".": decimal})
    return CLEAN.map(lambda value: f"{value:,}".translate(marks), na_action="ignore").to_csv(index=False, **settings)


FORMS = {
    "utf-8 mark": TEXT.encode("utf-8-sig"),
    **{name: TEXT.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "gzip": gzip.compress(TEXT.encode()),
    "gzip utf-16": gzip.compress(TEXT.encode("utf-16")),
    **{f"delimiter {mark!r}": CLEAN.to_csv(index=False, sep=mark) for mark in "\t;|"},
    "aligned": CLEAN.to_string(index=False, float_format="{:.4f}".format),
    "padded": TEXT.replace(",", " , "),
    "padded quotes": CLEAN.to_csv(index=False, quoting=csv.QUOTE_ALL).replace(",", ", "),
    "decimal comma": CLEAN.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal comma": CLEAN.to_csv(index=False, decimal=","),
    "thousands comma": grouped(",", "."),
    "thousands point": grouped(".", ",", sep=";"),
    "thousands space": grouped("\u202f", ",", sep="\t"),
    "thousands apostrophe": grouped("'", "."),
    "all quoted": CLEAN.to_csv(index=False, quoting=csv.QUOTE_ALL),
    "single quotes": CLEAN.to_csv(index=False, quoting=csv.QUOTE_ALL, quotechar="'"),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "no last line end": TEXT.rstrip(),
    "title": "Sales, by region\nExported today\n\n" + TEXT,
    "padded title": "Sales 2024,,,,\n,,,,\n" + TEXT,
    "comment": "# a, b, c, d, e\n" + TEXT,
    "markdown fence": f"```csv\n{TEXT}```\n",
    "excel hint": "sep=;\n" + CLEAN.to_csv(index=False, sep=";"),
    "empty rows": "\n".join([HEADER, "", *ROWS[:5], ",,,,", "  ", ",,", *ROWS[5:], ",,,,", "", ""]),
    "empty columns": "".join(f",{line},,\n" for line in [HEADER, *ROWS]),
    "delimiter after rows": HEADER + "\n" + "".join(f"{line},\n" for line in ROWS),
    "signs": TEXT.replace("-", "−").replace(",0.", ",+0."),
    "brackets": re.sub(r"-([\d.]+)", r"(\1)", TEXT),
    "sign last": re.sub(r"-([\d.]+)", r"\1-", TEXT),
    "exponents": CLEAN.to_csv(index=False, float_format="%.10E"),
    **{
        f"missing {word}": CLEAN.to_csv(index=False, na_rep=word)
        for word in ("NA", "NaN", "?", "null", "#N/A", " n/a ")
    },
    "text over lines": CLEAN.assign(note='a,"b"\n1,2').to_csv(index=False),
    "inch marks": f"{HEADER},note\n" + "".join(f'{line},5" pipe\n' for line in ROWS[:-1]) + f"{ROWS[-1]},pipe\n",
}


@pytest.fixture
def read(tmp_path):
    def read(content, label="y", name="table.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return screen(tmp_path / name, label, **{"measure": PAPER, "engine": "local", **options})

    return read


@pytest.fixture
def tiny_splits(monkeypatch):
    """A small file then has rows beyond the sample, and is read in many splits."""
    monkeypatch.setattr(lines, "SPLIT_BYTES", 301)
    monkeypatch.setattr(lines, "CHUNK_BYTES", 97)
    monkeypatch.setattr(sample, "SAMPLE_BYTES", 64)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("in_splits", [False, True])
def test_every_form_gives_the_scores_of_the_clean_table(read, form, in_splits, request):
    if in_splits:
        request.getfixturevalue("tiny_splits")
    result = read(FORMS[form], segments=3)
    assert_same_scores(result, screen(CLEAN, "y", measure=PAPER, segments=3), tolerance=0)
    assert result.run["sizes"]["rows_dropped"] == 0


def test_spark_reads_pieces_in_parallel_and_gives_the_same_numbers(spark, read, tiny_splits):
    assert_same_scores(*(read(FORMS["thousands point"], segments=3, engine=engine) for engine in ("spark", "local")))
    with pytest.raises(ScreeningError, match=r"'y'.* 'oops' \(.*table.csv, line 26\)"):
        read(TEXT + "1,2,3,4,oops\n", engine="spark")


@pytest.mark.parametrize(
    ("encoding", "name"), [("cp1251", "температура"), ("cp932", "気温の変化"), ("cp1250", "součet řádků")]
)
def test_code_pages(read, encoding, name):
    assert read(TEXT.replace("größe", name).encode(encoding), name).run["options"]["label"] == name
    assert read(TEXT.replace("größe", name).encode(encoding), encoding=encoding).scores["feature"][0] == name


def test_guesses_are_recorded_and_flags_override_them(read):
    chosen = read(("Title\n" + FORMS["decimal comma"]).encode("cp1252")).run["input"]
    expected = {"encoding": "cp1252", "delimiter": ";", "decimal": ",", "skip_rows": 1, "header": True, "quote": '"'}
    assert {key: chosen[key] for key in expected} == expected
    odd = "1~2~3~4~5\n" + grouped("_", ",", sep="~", na_rep="-999,0")
    result = read(odd, skip_rows=1, delimiter="~", decimal=",", thousands="_", null_values="-999")
    assert_same_scores(result, screen(CLEAN, "y", measure=PAPER))


def test_no_header(read):
    expected = screen(CLEAN.set_axis(range(5), axis=1), 4, measure=PAPER)
    assert_same_scores(read("\n".join(ROWS), "4", no_header=True), expected)
    guessed = read("\n".join(ROWS), "4")
    assert_same_scores(guessed, expected)
    assert "--header" in guessed.warnings[0]
    assert read("\n".join(["2019,2020,2021,2022,2023", *ROWS]), "2023", no_header=False).run["sizes"]["rows"] == 24


@pytest.mark.parametrize("row", [2, 23])
def test_a_stray_word_is_named_with_its_flag(read, tiny_splits, row):
    text = "\n".join([HEADER, *ROWS[:row], "1,pending,2,3,1", *ROWS[row:]])
    with pytest.raises(
        ScreeningError, match=rf"'price'.*'pending'.*line {row + 2}\).*--null-values 'pending'.*--exclude"
    ):
        read(text)
    assert read(text, null_values="pending").scores["n"].tolist()[:2] == [25, 24]
    assert "price" not in set(read(text, exclude="price").scores["feature"])


def test_a_column_that_turns_numeric_after_the_sample_is_reported(read, tiny_splits):
    rows = [f"{i},{'soon' if i < 40 else i},{i % 3}" for i in range(200)]
    with pytest.raises(ScreeningError, match=r"'b' starts with text such as 'soon'.*--null-values"):
        read("\n".join(["a,b,y", *rows]))
    assert read("\n".join(["a,b,y", *rows]), null_values="soon").scores["n"][1] == 160


@pytest.mark.parametrize("bad", ["1,2,3", "1,2,3,4,5,6"])
def test_a_row_with_the_wrong_number_of_fields(read, bad):
    text = "\n".join([HEADER, *ROWS[:7], bad, *ROWS[7:]])
    with pytest.raises(ScreeningError, match=rf"where 5 are expected.*line 9.*{bad}.*--skip-bad-rows"):
        read(text)
    result = read(text, skip_bad_rows=True)
    assert_same_scores(result, read(TEXT))
    assert result.warnings == ["Dropped 1 row with the wrong number of fields."]


NAMED = CLEAN.rename("row {}".format).to_csv(index_label="name")
SUMS = ",".join(map(str, CLEAN.sum().round(4)))


@pytest.mark.parametrize(
    "text",
    [
        NAMED + "Total,1,2,3,4,99\n",
        NAMED + '"Grand total:",1,2,3,4,99\nAverage,1,2,3,4,5\n\n',
        f"{NAMED},{SUMS}\n",
        f"{TEXT}{SUMS}\n",
        TEXT + "TOTAL,2,3,4,99\n",
    ],
    ids=["word", "two rows", "no word", "bare sums", "in a numeric column"],
)
def test_rows_of_totals_are_dropped_with_a_notice(read, text):
    result = read(text)
    assert "looks like a total, and was dropped" in str(result.warnings)
    assert_same_scores(result, read(TEXT))


def test_a_category_called_total_is_data(read):
    assert read(CLEAN.assign(kind=["Part", "Total"] * 12).to_csv(index=False)).run["sizes"]["rows"] == 24


def numpy_text(**settings):
    buffer = io.StringIO()
    np.savetxt(buffer, CLEAN.to_numpy(), **settings)
    return buffer.getvalue()


def with_signs(**forms):
    marked = {name: CLEAN[name].map(form.format, na_action="ignore") for name, form in forms.items()}
    return CLEAN.assign(**marked).to_csv(index=False)


WIDE_DIGITS = str.maketrans("0123456789.-", "０１２３４５６７８９．－")
NOTICED = {
    "index": (CLEAN.to_csv(), "saved index"),
    "index of two levels": (CLEAN.set_index([np.arange(24) // 4, np.arange(24) % 4]).to_csv(), "saved index"),
    "index read back": (pd.read_csv(io.StringIO(CLEAN.to_csv())).to_csv(index=False), "saved index"),
    "write.csv": (CLEAN.rename(str).to_csv(quoting=csv.QUOTE_NONNUMERIC), "saved index"),
    "write.table": (CLEAN.to_csv(sep=" ", index_label=False, na_rep="NA", quoting=csv.QUOTE_NONNUMERIC), "saved index"),
    "row names": (HEADER + "\n" + "".join(f"row{i},{line}\n" for i, line in enumerate(ROWS)), "saved index"),
    "savetxt": (numpy_text(header=" ".join(CLEAN)), ""),
    "savetxt, commas": (numpy_text(header=HEADER, delimiter=","), ""),
    "savetxt, commas in the header alone": (numpy_text(header="made up\n" + HEADER, footer="the end"), ""),
    "percent": (with_signs(gaps="{}%", y="{} %"), "without the sign '%'"),
    "currency": (with_signs(price="${:,.2f}", count="{} €").replace("$-", "-$"), "without the sign '$'"),
    "units": (with_signs(größe="{} kg", price="{}m²", count="{} widgets"), "without the sign 'kg'"),
    "row of units": ("\n".join([HEADER, "cm,$,,%,[kg]", *ROWS]), "for units"),
    "error codes": (
        CLEAN.to_csv(index=False, na_rep="#DIV/0!").replace("#DIV/0!", "#VALUE!", 1),
        "5 spreadsheet errors",
    ),
    "full-width digits": (TEXT.translate(WIDE_DIGITS), ""),
}


@pytest.mark.parametrize("form", NOTICED)
@pytest.mark.parametrize("in_splits", [False, True])
def test_tables_as_people_write_them(read, form, in_splits, request):
    if in_splits:
        request.getfixturevalue("tiny_splits")
    text, notice = NOTICED[form]
    result = read(text, segments=3)
    assert_same_scores(result, screen(CLEAN, "y", measure=PAPER, segments=3), tolerance=0)
    assert notice in str(result.warnings)


@pytest.mark.parametrize("name", ["0", "Unnamed: 0"])
def test_an_index_can_be_asked_for(read, name):
    assert read(CLEAN.to_csv(), features=[name, "price"]).run["sizes"]["features"] == 2


@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("names", [range(5), range(2), [2019, 2020, 2021]])
def test_numbers_as_names(read, index, names):
    table = CLEAN.iloc[:, -len(names) :].set_axis(names, axis=1)
    assert_same_scores(read(table.to_csv(index=index), names[-1]), screen(table, names[-1], measure=PAPER))


def test_several_rows_of_names(read):
    table = CLEAN.set_axis(pd.MultiIndex.from_tuples(zip("aabbc", "uvuvy", strict=True)), axis=1).rename_axis("row")
    result = read(table.to_csv(), "c y")
    assert_same_scores(result, read(TEXT), names=False)
    assert result.scores["feature"].tolist()[:2] == ["a u", "a v"]


def test_no_header_with_a_text_label(read):
    table = CLEAN.assign(y=["no", "yes"] * 12).set_axis(range(5), axis=1)
    assert_same_scores(read(table.to_csv(index=False, header=False), "4"), screen(table, 4, measure=PAPER))


@pytest.mark.parametrize(("usual", "stray"), [("{} kg", "500 g"), ("{}%", "0.5"), ("${}", "€5"), ("{}", "5 kg")])
def test_mixed_units_are_an_error(read, tiny_splits, usual, stray):
    text = with_signs(price=usual) + f"1,{stray},2,3,1\n"
    with pytest.raises(ScreeningError, match=r"'price'.*line 26.*--exclude 'price'") as caught:
        read(text)
    assert "units" in str(caught.value)
    assert read(text, exclude="price").run["sizes"]["rows"] == 25


def test_codes_that_start_with_a_digit_are_text(read):
    table = CLEAN.assign(house=["1Fam", "1Fam", "2fmCon"] * 8, place=["1st", "2nd"] * 12, seat=["12A", "3B"] * 12)
    assert read(table.to_csv(index=False)).run["input"]["skipped_columns"] == ["house", "place", "seat"]


@pytest.mark.parametrize("engine", ["local", "spark"])
def test_columns_whose_first_values_come_late(spark, read, tiny_splits, engine):
    i = np.arange(120)
    late = pd.DataFrame({"word": np.array(["Ex", "Gd"])[i % 2], "half": i % 7 / 2, "share": i % 5, "y": i % 3 == 0})
    table = late.assign(y=late["y"].map({True: "yes", False: "no"}))[i >= 80].reindex(i).assign(x=i % 9, never=np.nan)
    text = table.assign(share=table["share"].map("{:.0f}%".format, na_action="ignore")).to_csv(
        index=False, sep=";", decimal=","
    )
    result = read(text, engine=engine)
    assert_same_scores(result, screen(table, "y", measure=PAPER))
    assert result.run["input"]["skipped_columns"] == ["word"]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("t.txt", "% about\n@RELATION t\n@attribute y numeric\n@data\n1\n", "an ARFF file"),
        ("t.xlsx", b"PK\x03\x04" + bytes(50), "an Excel workbook"),
        ("t.csv", b"PK\x03\x04" + bytes(26) + b"[Content_Types].xml", "an Excel workbook"),
        ("t.xls", b"\xd0\xcf\x11\xe0" + bytes(50), "an Excel workbook"),
        ("t", b"ARROW1" + bytes(50), "Feather"),
        ("t.npy", b"\x93NUMPY" + bytes(50), "a NumPy file"),
        ("t.rds", gzip.compress(b"X\n\0\0\0\3"), "an R data file"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 8 else "",
)
def test_a_known_format_that_is_not_read_is_named(read, name, content, message):
    with pytest.raises(ScreeningError, match=message):
        read(content, name=name)


def test_the_csv_module_keeps_its_limit(read):
    before = csv.field_size_limit()
    assert read(CLEAN.assign(note="x" * (before + 1)).to_csv(index=False)).run["sizes"]["rows"] == 24
    assert csv.field_size_limit() == before


def test_ambiguous_marks_are_not_guessed(read):
    text = "x;y\n1.234;1\n999;2\n2.500;4\n12;3\n"
    with pytest.raises(ScreeningError, match=r"'1\.234' in column 'x'.*--decimal"):
        read(text)
    for options, x in (({"decimal": "."}, [1.234, 999, 2.5, 12]), ({"thousands": "."}, [1234, 999, 2500, 12])):
        assert_same_scores(read(text, **options), screen(pd.DataFrame({"x": x}), [1, 2, 4, 3], measure=PAPER))


def test_a_quoted_line_break_beyond_the_sample(read, tiny_splits):
    table = pd.DataFrame({"x": np.arange(80) % 7, "note": "plain", "y": np.arange(80) % 5})
    table.loc[60, "note"] = "1,fake,2\n" * 60
    assert_same_scores(read(table.to_csv(index=False), segments=2), screen(table, "y", measure=PAPER, segments=2))


def test_booleans_big_integers_and_class_labels(read):
    i = np.arange(30)
    table = pd.DataFrame({"flag": i % 3 == 0, "big": 2**62 + i % 7, "y": np.array(["NA", "None", "EU"])[i // 10]})
    text = table.to_csv(index=False).replace("True", "TRUE")
    assert_same_scores(read(text, measure="dcor", no_default_nulls=True), screen(table.assign(big=i % 7), "y"))
    assert read(text).run["label_coding"] == {"EU": 0, "None": 1}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        ("\n\n", "is empty"),
        (HEADER, "no rows"),
        (gzip.compress(TEXT.encode())[:-30], r"Cannot read .*table\.csv"),
        (TEXT.encode("utf-16")[:-1], r"table\.csv is not valid utf-16"),
        (TEXT + '1,2,3,4,"5\n1,2,3,4,5\n', "ends inside a quoted field"),
        (b"PK\x03\x04" + bytes(100), "not a text table"),
        (HEADER + "\n" + "".join(f"same,{line}\n" for line in ROWS), "6 fields where 5"),
    ],
    ids=["empty", "blank", "header", "cut gzip", "cut utf-16", "open quote", "zip", "a name too few"],
)
def test_broken_files(read, content, message):
    with pytest.raises(ScreeningError, match=message):
        read(content)


def test_an_endless_line_is_refused(read, monkeypatch):
    monkeypatch.setattr(limits, "LINE_BYTES", 2**18)
    for text in ("1," * 2**19, TEXT * 400 + "1," * 2**23):
        with pytest.raises(ScreeningError, match="line longer than the limit"):
            read(text)


def test_a_folder_may_mix_dialects(tmp_path):
    (tmp_path / "a.csv").write_text(CLEAN[:10].to_csv(index=False), "utf-16")
    (tmp_path / "b.csv.gz").write_bytes(
        gzip.compress(CLEAN.iloc[10:, ::-1].to_csv(index=False, sep=";", decimal=",").encode())
    )
    (tmp_path / "README.md").write_text("About")
    assert_same_scores(screen(tmp_path, "y", engine="local", segments=2), screen(CLEAN, "y", segments=2))
    (tmp_path / "c.csv").write_text(CLEAN.drop(columns="gaps").to_csv(index=False))
    with pytest.raises(ScreeningError, match=r"c\.csv conflict.*lacks 'gaps'"):
        screen(tmp_path, "y", engine="local")


NAMES = st.text("abcÉß温 .,;'\"`#-_1", min_size=1, max_size=8).map(lambda name: f"v{name}".strip())
NUMBERS = st.one_of(st.floats(-1e30, 1e30), st.integers(-(10**6), 10**6).map(float), st.just(np.nan))


@given(
    names=st.lists(NAMES, min_size=1, max_size=4, unique=True),
    data=st.data(),
    style=st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("|", "."), (",", ","), (";", ".")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    missing=st.sampled_from(["", "NA", "?", "null"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_generated_tables_round_trip(tmp_path_factory, names, data, style, encoding, line_end, missing, quoting):
    rows = data.draw(st.lists(st.lists(NUMBERS, min_size=len(names), max_size=len(names)), min_size=3, max_size=12))
    table = pd.DataFrame([*rows, [0.5] * len(names), [0.25] * len(names), [2.0] * len(names)], columns=names)
    table["y"] = np.arange(len(table)) / 2
    path = tmp_path_factory.mktemp("text") / "t.csv"
    settings = {"encoding": encoding, "lineterminator": line_end, "na_rep": missing, "quoting": quoting}
    table.to_csv(path, index=False, sep=style[0], decimal=style[1], **settings)
    assert_same_scores(screen(path, "y", measure=PAPER, engine="local"), screen(table, "y", measure=PAPER), tolerance=0)


def libsvm_text(x, y, **settings):
    buffer = io.BytesIO()
    dump_svmlight_file(x, y, buffer, **settings)
    return buffer.getvalue()


@given(st.integers(0, 10**6), st.booleans())
def test_generated_libsvm_round_trips(tmp_path_factory, seed, zero_based):
    random = np.random.default_rng(seed)
    x, y = random.integers(-99, 99, (20, 7)) / 8 * (random.random((20, 7)) < 0.3), np.arange(20) % 3 - 1
    x[0, [0, -1]] = 1
    path = tmp_path_factory.mktemp("libsvm") / "t.txt"
    path.write_bytes(libsvm_text(x, y, zero_based=zero_based, comment="made up", query_id=y + 1))
    expected = screen(x, y, measure=PAPER, segments=2)
    assert_same_scores(screen(path, "label", measure=PAPER, segments=2, engine="local"), expected, names=False)
    assert_same_scores(screen(sparse.csr_matrix(x), y, measure=PAPER, segments=2), expected)


def test_libsvm_on_spark(spark, read, tiny_splits):
    x, y = CLEAN.fillna(0).to_numpy()[:, :4], CLEAN["y"]
    result = read(libsvm_text(x, y, zero_based=False), "label", "t.libsvm", engine="spark", segments=2, exclude="2")
    assert_same_scores(result, screen(x, y, measure=PAPER, segments=2, exclude="x1"), names=False)
    assert result.scores["feature"].tolist()[:3] == ["1", "3", "4"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 2:x", "line 3: '2:x' is not index:value"),
        ("1 2:1 1:3 2:5", "line 3: index 2 occurs twice"),
        ("a 1:1", "line 3: the label 'a'"),
        ("1 99999999999:1", "past the limit"),
    ],
)
def test_broken_libsvm(read, line, message):
    with pytest.raises(ScreeningError, match=re.escape(message)):
        read(f"+1 1:1\n\n{line}\n", "label", "t.libsvm")
