"""Tells a file's format from its name, and checks that against its first bytes."""

import re
from pathlib import Path

from svyduck.errors import SourceError
from svyduck.sources.formats.data_file import READ_ERRORS, DataFile, unreadable

PARQUET, TEXT, FIXED = "Parquet", "delimited text", "fixed-width"
XPT, SAS, STATA, SPSS = "SAS transport", "SAS", "Stata", "SPSS"
ZIP, EXCEL, DATABASE, DDI = "ZIP", "Excel", "DuckDB", "DDI"
# A folder is searched for these.
SUFFIXES = {
    **dict.fromkeys((".parquet", ".parq", ".pq"), PARQUET),
    **dict.fromkeys((".csv", ".tsv", ".tab", ".txt", ".dat", ".psv"), TEXT),
    **{".xpt": XPT, ".sas7bdat": SAS, ".dta": STATA, ".sav": SPSS, ".zsav": SPSS},
}
# These are read only when named, since beside data they are usually copies or codebooks.
CONTAINERS = {".zip": ZIP, ".xlsx": EXCEL, ".xlsm": EXCEL, ".duckdb": DATABASE, ".xml": DDI}
_SIGNATURES = {
    PARQUET: rb"PAR1[\x00-\x1f]",
    XPT: rb"HEADER RECORD\*{7}LIB",
    SAS: rb"\x00{12}\xc2\xea\x81\x60",
    STATA: rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    SPSS: rb"\$FL[23]",
    ZIP: rb"PK(\x03\x04|\x05\x06)",
    DATABASE: rb"(?s).{8}DUCK..\x00\x00",
}
_OTHERS = {
    "an old or encrypted Excel workbook. Save it as .xlsx, with no password": rb"\xd0\xcf\x11\xe0",
    "a web page, as a failed download leaves. Download it again": rb"(?i)\s*<(!doctype|html|\?xml)",
    "a SAS CPORT file. Export it from SAS with the XPORT engine": rb"\*\*COMPRESSED\*\*",
}


def by_name(path: Path) -> str | None:
    return SUFFIXES.get(DataFile(path).suffix)


def identify(file: DataFile, *, has_layout: bool = False) -> str:
    """With a layout, any file that is in no other format is text."""
    try:
        with file.open() as opened:
            head = opened.read(256)
        gzipped = file.is_gzipped()
    except READ_ERRORS as error:
        raise unreadable(file, error) from None
    if not head:
        raise SourceError(f"{file} is empty. Fetch or save it again.")
    named = (SUFFIXES | CONTAINERS).get(file.suffix, TEXT if has_layout else None)
    if named == DDI:
        return DDI
    for what, signature in _OTHERS.items():
        if re.match(signature, head):
            raise SourceError(f"{file} is {what}.")
    # Encrypted pages may start with any bytes, and text may start with these letters.
    if named == PARQUET and head.startswith(b"PARE"):
        raise SourceError(f"{file} is an encrypted Parquet file. Save a decrypted copy.")
    if named == PARQUET and head.startswith(b"PAR1") and not gzipped:
        return PARQUET
    actual = next((kind for kind, start in _SIGNATURES.items() if re.match(start, head)), None)
    if actual is None and named == TEXT:
        return TEXT
    if actual is None and named:
        raise SourceError(
            f"{file} is not a {named} file, although it is named as one. Check its extension."
        )
    if actual is None:
        raise SourceError(
            f"The format of {file} is not known. If it is fixed-width, give layout= in sd.read. "
            f"Otherwise give it one of {', '.join(SUFFIXES | CONTAINERS)}."
        )
    if actual == ZIP and named not in (ZIP, EXCEL):
        raise SourceError(
            f"{file} is a ZIP archive or Excel workbook. Rename it to end in .zip or .xlsx."
        )
    actual = EXCEL if (actual, named) == (ZIP, EXCEL) else actual
    if named != actual and not (named is None and actual in (PARQUET, DATABASE)):
        suffix = next(suffix for suffix, kind in (SUFFIXES | CONTAINERS).items() if kind == actual)
        raise SourceError(f"{file} is a {actual} file. Rename it to end in {suffix}.")
    if gzipped:
        raise SourceError(f"{file} is a gzipped {actual} file. Unpack it first.")
    return actual
