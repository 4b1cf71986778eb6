"""Recognise the table formats that are not read, so that the refusal can name them."""

from __future__ import annotations

import re
from collections.abc import Sequence

from acs_spark.errors import ScreeningError

_FORMATS = [
    ("an Excel workbook", ".xlsx .xlsm .xlsb", rb"PK\x03\x04.*(xl/|\[Content_Types\])", "pandas.read_excel"),
    ("an Excel workbook", "", rb"\xd0\xcf\x11\xe0", "pandas.read_excel"),
    ("an OpenDocument spreadsheet", ".ods", rb"PK\x03\x04.*opendocument", "pandas.read_excel"),
    ("an ARFF file", ".arff", rb"(\xef\xbb\xbf)?(\s|%[^\n]*\n)*@(?i:relation)\s", "scipy.io.arff.loadarff"),
    ("an Arrow or Feather file", ".feather .arrow .ipc", rb"ARROW1|FEA1", "pyarrow.feather.read_table"),
    ("an HDF5 file", ".h5 .hdf5 .hdf .loom", rb"\x89HDF", "pandas.read_hdf, h5py or scanpy.read_10x_h5"),
    ("a PLINK 2 file of genotypes", ".pgen", rb"\x6c\x1b[\x02-\x21]", "pgenlib"),
    ("a BGEN file of genotypes", ".bgen", rb".{16}bgen.{0,8}\x00", "bgen_reader.open_bgen"),
    ("a VCF or BCF file of variants", ".vcf .bcf", rb"##fileformat=VCF|BCF\x02", "allel.read_vcf"),
    ("an SPSS file", ".sav .zsav .por", rb"\$FL[23]", "pandas.read_spss"),
    ("a Stata file", ".dta", rb"<stata_dta>", "pandas.read_stata"),
    ("a SAS file", ".sas7bdat .xpt", rb"HEADER RECORD\*|\x00{12}\xc2\xea\x81\x60", "pandas.read_sas"),
    ("an R data file", ".rds .rda .rdata", rb"RD[XA][23]\n|X\n\x00\x00\x00[\x02\x03]", "pyreadr.read_r"),
    ("a NumPy file", ".npy .npz", rb"\x93NUMPY|PK\x03\x04.{26,80}\.npy", "numpy.load or scipy.sparse.load_npz"),
    ("a Python pickle", ".pkl .pickle", rb"\x80[\x04\x05]\x95", "pandas.read_pickle, if you trust it,"),
    ("a MATLAB file", ".mat", rb"MATLAB \d\.\d MAT-file", "scipy.io.loadmat"),
    ("a Matrix Market file", ".mtx", rb"%%MatrixMarket", "scipy.io.mmread"),
    ("an SQLite database", ".sqlite .sqlite3", rb"SQLite format 3", "pandas.read_sql"),
    ("an HTML page", ".html .htm", rb"\s*<(?i:!doctype html|html|table)\b", "pandas.read_html"),
    ("an XML file", ".xml", rb"\s*<\?xml", "pandas.read_xml"),
]
_ARCHIVES = {
    "zip": rb"PK\x03\x04",
    "xz": rb"\xfd7zXZ",
    "7z": rb"7z\xbc\xaf",
    "rar": rb"Rar!\x1a",
    "tar": rb".{257}ustar",
}
_FOLDERS = [
    ("a 10x Genomics folder", (r"matrix\.mtx(\.gz)?", r"barcodes\.tsv(\.gz)?"), "scanpy.read_10x_mtx"),
]
"""Formats of several files, with how each file's name ends."""


def _refusal(path: str, what: str, loader: str) -> ScreeningError:
    return ScreeningError(
        f"{path} is {what}, which acs-spark does not read. Save it as CSV or Parquet, or load it with {loader} and "
        "pass that to acs_spark.screen."
    )


def _name_one_bed(path: str) -> ScreeningError:
    return ScreeningError(f"{path} holds PLINK genotypes. Give --input a .bed file, or a glob such as 'chr*.bed'.")


def refuse_foreign_folder(path: str, files: Sequence[str]) -> None:
    if all(any(file.endswith(ending) for file in files) for ending in (".bed", ".bim", ".fam")):
        raise _name_one_bed(path)
    for what, endings, loader in _FOLDERS:
        if all(any(map(re.compile(f"{ending}$").search, files)) for ending in endings):
            raise _refusal(path, what, loader)


def refuse_foreign(path: str, extension: str, start: bytes) -> None:
    """By the file's extension or its first bytes."""
    if re.match(rb"\x6c\x1b[\x00\x01]", start):
        raise _name_one_bed(path)
    by_name = (known for known in _FORMATS if extension in known[1].split())
    by_content = (known for known in _FORMATS if re.match(known[2], start, re.DOTALL))
    if known := next(by_name, None) or next(by_content, None):
        raise _refusal(path, known[0], known[3])
    for name, mark in _ARCHIVES.items():
        if re.match(mark, start, re.DOTALL):
            raise ScreeningError(f"{path} is a {name} archive, not a text table. Unpack it first.")
