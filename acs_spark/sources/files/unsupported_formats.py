"""This module recognises the file formats that are not read, so that the refusal can name them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from acs_spark.errors import ScreeningError


class _Format(NamedTuple):
    """A format is known by its extension or by its first bytes, and some other library can load it."""

    what: str
    extensions: str
    """The extensions are separated by spaces."""
    signature: bytes
    """The signature is a pattern that the first bytes match."""
    loader: str


class _FolderFormat(NamedTuple):
    """A folder format consists of several files."""

    what: str
    endings: tuple[str, ...]
    """Each of these patterns matches the end of some file's name."""
    loader: str


_FORMATS = [
    _Format("an Excel workbook", ".xlsx .xlsm .xlsb", rb"PK\x03\x04.*(xl/|\[Content_Types\])", "pandas.read_excel"),
    _Format("an Excel workbook", "", rb"\xd0\xcf\x11\xe0", "pandas.read_excel"),
    _Format("an OpenDocument spreadsheet", ".ods", rb"PK\x03\x04.*opendocument", "pandas.read_excel"),
    _Format("an ARFF file", ".arff", rb"(\xef\xbb\xbf)?(\s|%[^\n]*\n)*@(?i:relation)\s", "scipy.io.arff.loadarff"),
    _Format("an Arrow or Feather file", ".feather .arrow .ipc", rb"ARROW1|FEA1", "pyarrow.feather.read_table"),
    _Format("an HDF5 file", ".h5 .hdf5 .hdf .loom", rb"\x89HDF", "pandas.read_hdf, h5py or scanpy.read_10x_h5"),
    _Format("a PLINK 2 file of genotypes", ".pgen", rb"\x6c\x1b[\x02-\x21]", "pgenlib"),
    _Format("a BGEN file of genotypes", ".bgen", rb".{16}bgen.{0,8}\x00", "bgen_reader.open_bgen"),
    _Format("a VCF or BCF file of variants", ".vcf .bcf", rb"##fileformat=VCF|BCF\x02", "allel.read_vcf"),
    _Format("an SPSS file", ".sav .zsav .por", rb"\$FL[23]", "pandas.read_spss"),
    _Format("a Stata file", ".dta", rb"<stata_dta>", "pandas.read_stata"),
    _Format("a SAS file", ".sas7bdat .xpt", rb"HEADER RECORD\*|\x00{12}\xc2\xea\x81\x60", "pandas.read_sas"),
    _Format("an R data file", ".rds .rda .rdata", rb"RD[XA][23]\n|X\n\x00\x00\x00[\x02\x03]", "pyreadr.read_r"),
    _Format("a NumPy file", ".npy .npz", rb"\x93NUMPY|PK\x03\x04.{26,80}\.npy", "numpy.load or scipy.sparse.load_npz"),
    _Format("a Python pickle", ".pkl .pickle", rb"\x80[\x04\x05]\x95", "pandas.read_pickle, if you trust it,"),
    _Format("a MATLAB file", ".mat", rb"MATLAB \d\.\d MAT-file", "scipy.io.loadmat"),
    _Format("a Matrix Market file", ".mtx", rb"%%MatrixMarket", "scipy.io.mmread"),
    _Format("an SQLite database", ".sqlite .sqlite3", rb"SQLite format 3", "pandas.read_sql"),
    _Format("an HTML page", ".html .htm", rb"\s*<(?i:!doctype html|html|table)\b", "pandas.read_html"),
    _Format("an XML file", ".xml", rb"\s*<\?xml", "pandas.read_xml"),
]
_ARCHIVES = {
    "zip": rb"PK\x03\x04",
    "xz": rb"\xfd7zXZ",
    "7z": rb"7z\xbc\xaf",
    "rar": rb"Rar!\x1a",
    "tar": rb".{257}ustar",
}
"""An archive is known by the pattern that its first bytes match."""
_BED_SIGNATURE = rb"\x6c\x1b[\x00\x01]"
_FOLDERS = [
    _FolderFormat("a 10x Genomics folder", (r"matrix\.mtx(\.gz)?", r"barcodes\.tsv(\.gz)?"), "scanpy.read_10x_mtx"),
]


def _refusal(path: str, known: _Format | _FolderFormat) -> ScreeningError:
    return ScreeningError(
        f"{path} is {known.what}, which acs-spark does not read. Save it as CSV or Parquet, or load it with "
        f"{known.loader} and pass that to acs_spark.screen."
    )


def _name_one_bed(path: str) -> ScreeningError:
    """Return the error for PLINK genotypes that were given by some other path than that of a .bed."""
    return ScreeningError(f"{path} holds PLINK genotypes. Give --input a .bed file, or a glob such as 'chr*.bed'.")


def refuse_foreign_folder(path: str, files: Sequence[str]) -> None:
    """Refuse a folder whose files together make up a known format that is not read as a folder."""
    if all(any(file.endswith(ending) for file in files) for ending in (".bed", ".bim", ".fam")):
        raise _name_one_bed(path)
    for known in _FOLDERS:
        patterns = (re.compile(f"{ending}$") for ending in known.endings)
        if all(any(map(pattern.search, files)) for pattern in patterns):
            raise _refusal(path, known)


def refuse_foreign(path: str, extension: str, start: bytes) -> None:
    """Refuse a file whose extension, or else whose first bytes, show a known format that is not read."""
    if re.match(_BED_SIGNATURE, start):
        raise _name_one_bed(path)
    for known in _FORMATS:
        if extension in known.extensions.split():
            raise _refusal(path, known)
    for known in _FORMATS:
        if re.match(known.signature, start, re.DOTALL):
            raise _refusal(path, known)
    for name, signature in _ARCHIVES.items():
        if re.match(signature, start, re.DOTALL):
            raise ScreeningError(f"{path} is a {name} archive, not a text table. Unpack it first.")
