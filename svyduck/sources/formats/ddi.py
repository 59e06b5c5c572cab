"""Reads a DDI codebook, such as comes with an IPUMS extract."""

import codecs
from contextlib import suppress
from pathlib import Path, PureWindowsPath
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from svyduck.errors import SourceError, listing
from svyduck.sources.formats.codebook import Codebook, Declared, Entry, Hierarchy
from svyduck.sources.formats.data_file import READ_ERRORS, DataFile, unreadable

MAX_BYTES = 100_000_000
_DATA_SUFFIXES = (".dat", ".dat.gz", ".csv", ".csv.gz")


def read_ddi(path: Path) -> Codebook:
    root = _parse(path)
    if not root.tag.endswith("codeBook"):
        raise SourceError(f"{path} is XML, but not a DDI codebook. Give the data file itself.")
    files = root.findall("{*}fileDscr")
    if len(files) > 1:
        raise SourceError(f"{path} describes {len(files)} files. Give layout= as a dict instead.")
    variables = root.findall("{*}dataDscr/{*}var")
    try:
        hierarchy = _hierarchy(path, root, variables)
        if hierarchy:
            variables = [variable for variable in variables if {"H", "P"} & _record_types(variable)]
        entries = [
            _entry(variable, bool(hierarchy) and "P" not in _record_types(variable))
            for variable in variables
        ]
    except ValueError as error:
        raise SourceError(f"{path} gives a position that is not a number ({error}).") from None
    name = _text(root, "{*}fileDscr/{*}fileTxt/{*}fileName") or None
    return Codebook(tuple(entries), hierarchy, name, _encoding(root))


def data_beside(path: Path, codebook: Codebook) -> Path:
    """The data file, which is looked for in the codebook's own folder only."""
    named = codebook.file_name or ""
    if named != PureWindowsPath(named).name:
        raise SourceError(
            f"{path} names its data as {named!r}, and a path in a codebook is never followed. "
            "Give the data file, with layout= the codebook."
        )
    # A renamed pair goes before the extract that the codebook was first made for.
    for stem in dict.fromkeys([path.stem, Path(named.removesuffix(".gz")).stem]):
        names = dict.fromkeys([*(stem + suffix for suffix in _DATA_SUFFIXES), named, f"{named}.gz"])
        beside = (path.parent / name for name in names if stem and name.startswith(f"{stem}."))
        for data in filter(Path.is_file, beside):
            if data.resolve().parent != path.resolve().parent and not path.is_symlink():
                raise SourceError(
                    f"{data} is a link to another folder, which a codebook is never followed "
                    "into. Give the data file, with layout= the codebook."
                )
            return data
    raise SourceError(
        f"The data of {path}, {named or path.stem + '.dat'}, are not beside it. "
        "Put them there, or give their path with layout= the codebook."
    )


def _parse(path: Path) -> Element:
    try:
        with DataFile(path).open() as opened:
            content = opened.read(MAX_BYTES + 1)
        if len(content) > MAX_BYTES:
            raise SourceError(f"{path} passes the limit for a codebook, {MAX_BYTES // 10**6} MB.")
        root: Element = ElementTree.fromstring(content)
    except DefusedXmlException:
        raise SourceError(
            f"{path} declares XML entities, which could expand without limit or read other files. "
            "A codebook needs none: remove its DOCTYPE."
        ) from None
    except (*READ_ERRORS, ParseError, ValueError, LookupError) as error:
        raise unreadable(path, error) from None
    return root


def _entry(variable: Element, in_household: bool = False) -> Entry:
    location, form = _attributes(variable, "{*}location"), _attributes(variable, "{*}varFormat")
    first = int(location.get("StartPos", 0))
    last = int(location.get("EndPos") or first + int(location.get("width", 1)) - 1)
    declared = {"numeric": Declared.NUMBER, "character": Declared.TEXT}
    labels = ((_text(c, "{*}catValu"), _text(c, "{*}labl")) for c in variable.findall("{*}catgry"))
    return Entry(
        name=variable.get("name") or variable.get("ID") or "",
        first=first,
        last=last,
        decimals=int(variable.get("dcml") or 0),
        declared=declared.get(form.get("type", ""), Declared.EITHER),
        label=_text(variable, "{*}labl"),
        value_labels=tuple((code, label) for code, label in labels if code and label),
        in_household=in_household,
    )


def _hierarchy(path: Path, root: Element, variables: list[Element]) -> Hierarchy | None:
    structure = root.find("{*}fileDscr/{*}fileTxt/{*}fileStrc")
    if structure is None or structure.get("type") != "hierarchical":
        return None
    groups = {group.get("rectype"): group for group in structure.findall("{*}recGrp")}
    named = {variable.get("name"): variable for variable in variables}
    if "P" not in groups or groups["P"].get("recidvar") not in named:
        raise SourceError(
            f"{path} has the records {listing(groups)}, and none for persons. "
            "Ask for a rectangular extract."
        )
    record_type = _entry(named[groups["P"].get("recidvar")])
    # Some collections number their records, although the codebook gives them letters.
    codes = {label[:1].upper(): code for code, label in record_type.value_labels}
    keys = (named.get(name) for name in groups["P"].get("keyvar", "").split())
    key = next((k for k in keys if k is not None and {"H", "P"} <= _record_types(k)), None)
    return Hierarchy(
        record_type, codes.get("H", "H"), codes.get("P", "P"), None if key is None else _entry(key)
    )


def _encoding(root: Element) -> str | None:
    with suppress(LookupError):
        charset = _attributes(root, "{*}fileDscr/{*}fileTxt/{*}fileType").get("charset", "")
        return codecs.lookup(charset).name
    return None


def _record_types(variable: Element) -> set[str]:
    return set(variable.get("rectype", "").split())


def _attributes(parent: Element, path: str) -> dict[str, str]:
    child = parent.find(path)
    return {} if child is None else child.attrib


def _text(parent: Element, path: str) -> str:
    return " ".join((parent.findtext(path) or "").split())
