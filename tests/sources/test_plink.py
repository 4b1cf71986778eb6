"""PLINK's .bed, written here bit by bit from the format's description."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from tables import assert_same_scores

import acs_spark
from acs_spark import ScreeningError, screen
from acs_spark.sources.plink.bed import BedSource

PEOPLE, VARIANTS = 101, 300
SCAN = {"given": "age", "measure": "pearson"}


def write_bed(stem, counts, phenotypes=-9, allele="A"):
    """`counts` is by person and variant."""
    bits = np.select([counts == 2, counts == 1, counts == 0], [0b00, 0b10, 0b11], 0b01).T.tolist()
    packed = [
        sum(code << 2 * at for at, code in enumerate(row[start : start + 4]))
        for row in bits
        for start in range(0, len(row), 4)
    ]
    stem.with_suffix(".bed").write_bytes(bytes([0x6C, 0x1B, 0x01, *packed]))
    stem.with_suffix(".bim").write_text(
        "".join(f"{1 + at // 100}\trs{at}\t0\t{10 * at}\t{allele}\tG\n" for at in range(len(bits)))
    )
    people = enumerate(np.broadcast_to(phenotypes, len(counts)))
    stem.with_suffix(".fam").write_text("".join(f"family p{at} 0 0 {at % 3} {value}\n" for at, value in people))
    return stem.with_suffix(".bed")


@pytest.fixture
def study(tmp_path):
    """The .bed, a shuffled sheet that lacks one person, and the same as one table."""
    random = np.random.default_rng(0)
    counts = np.where(random.random((PEOPLE, VARIANTS)) < 0.02, np.nan, random.binomial(2, 0.3, (PEOPLE, VARIANTS)))
    sheet = pd.DataFrame(
        {"#FID": "family", "IID": [f"p{at}" for at in range(PEOPLE)], "age": random.normal(size=PEOPLE)}
    )
    sheet["y"] = np.nan_to_num(counts[:, 150]) * 2 + sheet["age"] + random.normal(size=PEOPLE)
    sheet.loc[[0, 4], "y"] = np.nan
    sheet[1:].fillna(-9).sample(frac=1, random_state=0).to_csv(tmp_path / "traits.txt", sep="\t", index=False)
    table = pd.DataFrame(counts).add_prefix("rs").join(sheet[["age", "y"]])
    return write_bed(tmp_path / "study", counts), tmp_path / "traits.txt", table


@pytest.mark.parametrize("engine", ["local", "spark"])
def test_a_scan_equals_that_of_the_table(study, engine, spark):
    bed, sheet, table = study
    result, expected = screen(bed, "y", label_file=sheet, engine=engine, top_k=1, **SCAN), screen(table, "y", **SCAN)
    assert_same_scores(result, expected, tolerance=1e-10)
    assert_allclose(result.scores[["effect", "std_error"]], expected.scores[["effect", "std_error"]])
    assert result.scores.loc[150, ["chromosome", "position", "allele"]].tolist() == ["2", 1500, "A"]
    assert_allclose(result.transform(bed), table[["rs150"]])


@pytest.mark.parametrize(
    "options",
    [
        {"measure": "dcor,spearman", "segments": 3, "features": "rs1*"},
        {"measure": "pearson", "missingness": True},
        {"measure": "mdc", "given": "age,rs150"},
        {"joint": True},
    ],
)
def test_other_options(study, options):
    bed, sheet, table = study
    table = table if "given" in options else table.drop(columns="age")
    result = screen(bed, "y", label_file=sheet, engine="local", **options)
    assert_same_scores(result, screen(table, "y", **options), tolerance=1e-10)


def test_phenotypes_and_covariates_in_two_files(study, tmp_path):
    bed, sheet, table = study
    traits = pd.read_csv(sheet, sep="\t")
    traits[["#FID", "IID", "y"]].to_csv(tmp_path / "y.txt", sep=" ", index=False)
    traits[["IID", "age"]][::-1].rename(columns={"IID": "#IID"}).to_csv(tmp_path / "age.txt", sep="\t", index=False)
    result = screen(bed, "y", label_file=[tmp_path / "y.txt", tmp_path / "age.txt"], engine="local", **SCAN)
    assert_same_scores(result, screen(table, "y", **SCAN), tolerance=1e-10)


def test_the_fam_s_own_phenotype_and_sex(study, tmp_path):
    table, status = study[2].iloc[:, :20], np.resize([1, 2, 2, 0, 1, -9, 1], PEOPLE)
    bed = write_bed(tmp_path / "cases", table.to_numpy(), status)
    table = table.assign(y=np.where(status > 0, status, np.nan), SEX=np.resize([np.nan, 1, 2], PEOPLE))
    options = {"given": "SEX", "measure": "pearson"}
    assert_same_scores(screen(bed, "PHENO1", engine="local", **options), screen(table, "y", **options))


def test_only_the_chosen_variants_are_read(study, monkeypatch):
    read, packed = [], BedSource._packed
    monkeypatch.setattr(BedSource, "_packed", lambda self, variants: read.append(variants) or packed(self, variants))
    screen(study[0], "y", label_file=study[1], features="rs250,rs290", engine="local")
    assert set(np.concatenate(read)) == {250, 290}


@pytest.mark.parametrize(
    ("extension", "damage", "message"),
    [
        (".bed", lambda data: data[:-1], "truncated"),
        (".bed", lambda data: b"", "does not start as"),
        (".bed", lambda data: data[:2] + b"\0" + data[3:], "old order"),
        (".bim", lambda data: data + b"3 extra 0 1 A G\n", "301 variants"),
        (".bim", lambda data: data[:-4], "six columns"),
        (".fam", lambda data: data[: data.index(b"family p90")], "90 samples"),
        (".fam", None, r"study\.fam does not exist"),
    ],
)
def test_damaged_files_are_refused(study, extension, damage, message):
    path = study[0].with_suffix(extension)
    path.unlink() if damage is None else path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ScreeningError, match=message):
        screen(study[0], "y", label_file=study[1], engine="local")


def test_a_fam_that_is_one_line_off_though_the_size_agrees(study, tmp_path):
    fam = write_bed(tmp_path / "other", study[2].to_numpy()[:99, :VARIANTS], np.arange(99) + 3).with_suffix(".fam")
    lines = fam.read_text().splitlines(keepends=True)
    fam.write_text("".join(lines[1:]))
    with pytest.raises(ScreeningError, match="more samples than the 98"):
        screen(fam.with_suffix(".bed"), "PHENO1", engine="local")
    fam.write_text("".join(["family extra 0 0 1 5\n", *lines]))
    assert any("no extra line" in note for note in screen(fam.with_suffix(".bed"), "PHENO1", engine="local").warnings)


def test_sites_that_count_other_alleles_do_not_combine(study, tmp_path):
    def site(name, rows, allele):
        bed = write_bed(tmp_path / name, study[2].to_numpy()[rows, :20], study[2]["y"][rows], allele)
        return screen(bed, "PHENO1", measure="pearson", keep_components=True, engine="local")

    first = site("first", slice(5, 50), "A")
    assert acs_spark.combine([first, site("second", slice(50, None), "A")]).scores["allele"].eq("A").all()
    with pytest.raises(ScreeningError, match="allele"):
        acs_spark.combine([first, site("third", slice(50, None), "T")])


def test_a_condition_on_the_people_and_an_export(study, tmp_path):
    bed, sheet, table = study
    options = {"where": "SEX = 1 OR age > 0", "top_k": 2, "export": tmp_path / "small", "keep": "IID"}
    result = screen(bed, "y", label_file=sheet, engine="local", **options, **SCAN)
    kept = table.assign(IID=[f"p{at}" for at in range(PEOPLE)])[1:].query("index % 3 == 1 or age > 0")
    assert_same_scores(result, screen(kept, "y", **SCAN), tolerance=1e-10)
    expected = kept[[*result.retained_features, "y", "IID"]].reset_index(drop=True)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "small"), expected)
    with pytest.raises(ScreeningError, match="holds all the features"):
        screen(bed, "y", label_file=sheet, engine="local", export=tmp_path / "all", keep="*")


def sheet_of(study):
    return pd.read_csv(study[1], sep="\t")


@pytest.mark.parametrize("header", [True, False])
def test_a_label_file_with_mixed_tabs_and_spaces_or_no_header(study, tmp_path, header):
    lines = [f"{fid}\t{iid}  {y}\t {age}" for fid, iid, age, y in sheet_of(study).itertuples(index=False)]
    (tmp_path / "p.txt").write_text("\n".join(["#FID IID\tPHENO1 PHENO2"] * header + lines) + "\n")
    result = screen(
        study[0], "PHENO1", label_file=tmp_path / "p.txt", engine="local", given="PHENO2", measure="pearson"
    )
    assert_same_scores(result, screen(study[2], "y", **SCAN), tolerance=1e-10)


def test_the_key_is_the_family_with_the_person(study, tmp_path):
    bed, _, table = study
    people = [(f"f{at // 2}", f"{at % 2 + 1}") for at in range(PEOPLE)]
    bed.with_suffix(".fam").write_text("".join(f"{fid} {iid} 0 0 1 -9\n" for fid, iid in people))
    sheet = pd.DataFrame(people, columns=["#FID", "IID"]).join(table[["age", "y"]])
    sheet.sample(frac=1, random_state=0).to_csv(tmp_path / "p.txt", sep="\t", index=False, na_rep="NA")
    for key in (None, "FID,IID"):
        result = screen(bed, "y", label_file=tmp_path / "p.txt", id=key, engine="local", **SCAN)
        assert_same_scores(result, screen(table, "y", **SCAN), tolerance=1e-10)


def test_a_person_of_another_family_gets_no_value(study, tmp_path):
    sheet = sheet_of(study)
    sheet.loc[sheet["IID"].isin([f"p{at}" for at in range(10, 30)]), "#FID"] = "other"
    sheet.to_csv(tmp_path / "p.txt", sep="\t", index=False)
    result = screen(study[0], "y", label_file=tmp_path / "p.txt", engine="local", **SCAN)
    assert_same_scores(result, screen(study[2].drop(range(10, 30)), "y", **SCAN), tolerance=1e-10)
    assert any("lacks 21 samples" in note for note in result.warnings)


@pytest.mark.parametrize(("values", "code"), [([2, 1, 0, 1], "0"), (["a", "b", "NONE", "b"], "NONE")])
def test_plink_s_codes_for_missing_hold_in_a_label_file(study, tmp_path, values, code):
    status, genotypes = np.resize(values, PEOPLE), study[2].iloc[:, :VARIANTS]
    people = [f"p{at}" for at in range(PEOPLE)]
    pd.DataFrame({"#IID": people, "y": status}).to_csv(tmp_path / "p.txt", sep="\t", index=False)
    expected = screen(genotypes.assign(y=status)[status != values[2]], "y")
    for source in (study[0], genotypes.assign(IID=people)):
        assert_same_scores(result := screen(source, "y", label_file=tmp_path / "p.txt", engine="local"), expected)
        assert any(f"Took {code} for missing" in note for note in result.warnings)


def test_a_bim_of_five_columns_and_a_fam_of_seven_with_letters_for_sex(study):
    bed, sheet, table = study
    variants = [line.split() for line in bed.with_suffix(".bim").read_text().splitlines()]
    bed.with_suffix(".bim").write_text("".join("\t".join(fields[:2] + fields[3:]) + "\n" for fields in variants))
    bed.with_suffix(".fam").write_text("".join(f"family\tp{at} 0 0 {'MFm0'[at % 4]} -9 7\n" for at in range(PEOPLE)))
    options = {"given": "SEX", "measure": "pearson"}
    result = screen(bed, "y", label_file=sheet, engine="local", **options)
    expected = screen(table.drop(columns="age").assign(SEX=np.resize([1, 2, 1, np.nan], PEOPLE)), "y", **options)
    assert_same_scores(result, expected, tolerance=1e-10)
    assert result.scores["position"][150] == 1500


def write_chromosomes(table, folder, last_order):
    """The three files are chr1, chr2 and chr10. The last lists its people in `last_order`."""
    for place, name in enumerate(("chr1", "chr2", "chr10")):
        order = last_order if name == "chr10" else np.arange(PEOPLE)
        bed = write_bed(folder / name, table.to_numpy()[order, 100 * place : 100 * place + 100])
        bed.with_suffix(".fam").write_text("".join(f"family p{at} 0 0 1 -9\n" for at in order))
        bed.with_suffix(".bim").write_text("".join(f"{name} rs{100 * place + at} 0 {at} A G\n" for at in range(100)))


@pytest.mark.parametrize("engine", ["local", "spark"])
def test_a_glob_of_beds_with_the_same_people_is_one_table(study, tmp_path, engine, spark):
    _, sheet, table = study
    write_chromosomes(table, tmp_path, np.random.default_rng(0).permutation(PEOPLE))
    result = screen(tmp_path / "chr*.bed", "y", label_file=sheet, engine=engine, top_k=1, **SCAN)
    assert_same_scores(result, screen(table, "y", **SCAN), tolerance=1e-10)
    assert_allclose(result.transform(tmp_path / "chr*.bed"), table[["rs150"]])
    write_chromosomes(table, tmp_path, np.arange(50))
    with pytest.raises(ScreeningError, match="hold different people"):
        screen(tmp_path / "chr*.bed", "y", label_file=sheet, engine=engine)


@pytest.mark.parametrize(
    ("line", "message"),
    [("7 rs0 0 999 A C", "different places"), ("1 rs0 0 100 A C", "different alleles"), ("chr1 rs0 0 100 A G", None)],
)
def test_only_the_same_variant_is_pooled(study, tmp_path, line, message):
    sites = []
    for name, rows, variant in (("a", slice(5, 50), "1 rs0 0 100 A G"), ("b", slice(50, None), line)):
        bed = write_bed(tmp_path / name, study[2].to_numpy()[rows, :1], study[2]["y"][rows])
        bed.with_suffix(".bim").write_text(variant + "\n")
        sites.append(screen(bed, "PHENO1", measure="pearson", keep_components=True, engine="local"))
    if message is None:
        assert acs_spark.combine(sites).run["sizes"]["rows"] == PEOPLE - 5
    else:
        with pytest.raises(ScreeningError, match=message):
            acs_spark.combine(sites)


def test_combined_chromosomes_count_each_person_once(study, tmp_path):
    write_chromosomes(study[2], tmp_path, np.arange(PEOPLE))
    options = {"label_file": study[1], "engine": "local", "keep_components": True}
    combined = acs_spark.combine([screen(bed, "y", **options) for bed in tmp_path.glob("chr*.bed")])
    assert combined.run["sizes"]["rows"] == PEOPLE - 2


@pytest.mark.parametrize("options", [{"measure": "pearson", "given": "SEX"}, {"measure": "spearman"}, {"given": "SEX"}])
def test_rare_variants_do_not_hide_inflation(tmp_path, options):
    random = np.random.default_rng(0)
    population = np.arange(900) % 2
    common = random.binomial(2, 0.3 + population[:, None] * random.normal(0, 0.08, 300).clip(-0.2, 0.2))
    rare = random.binomial(2, 0.003, (900, 600))
    status = 1 + (random.random(900) < 0.05 + 0.25 * population)
    result = screen(write_bed(tmp_path / "all", np.hstack([common, rare]), status), "PHENO1", engine="local", **options)
    expected = special.chdtri(1, result.scores["p_value"][:300].median()) / special.chdtri(1, 0.5)
    assert expected > 1.2
    assert f"λ is {expected:.2f} among the 300 common ones" in result._repr_html_()
