"""Works out how each file is to be read, and refuses an option that applies to none of them."""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

from svyduck.errors import SourceError
from svyduck.sources.formats.archives import data_members
from svyduck.sources.formats.codebook import Codebook
from svyduck.sources.formats.conversion import Recipe
from svyduck.sources.formats.data_file import DataFile
from svyduck.sources.formats.ddi import data_beside, read_ddi
from svyduck.sources.formats.identify import (
    DATABASE,
    DDI,
    EXCEL,
    FIXED,
    SAS,
    SPSS,
    STATA,
    TEXT,
    XPT,
    ZIP,
    identify,
)
from svyduck.sources.formats.options import ReadOptions
from svyduck.sources.formats.sas_program import read_sas_program
from svyduck.sources.inputs import stamp

_APPLIES_TO = {
    "encoding": [TEXT, FIXED, SAS, XPT, STATA, SPSS],
    "delimiter": [TEXT],
    "decimal": [TEXT, FIXED, EXCEL],
    "skip": [TEXT, FIXED, EXCEL],
    "layout": [FIXED, TEXT],
    "catalog": [SAS, XPT],
    "sheet": [EXCEL],
    "table": [DATABASE],
    "member": [ZIP],
}


def recipes_for(paths: Sequence[Path], options: ReadOptions) -> list[Recipe]:
    layout = _codebook(Path(options.layout)) if isinstance(options.layout, str) else options.layout
    recipes = [recipe for path in paths for recipe in _recipes(DataFile(path), layout, options)]
    if len({recipe.file for recipe in recipes}) < len(recipes):
        raise SourceError(
            "Both a codebook and its data are named, which would double the rows. Name only the "
            "codebook."
        )
    kinds = {recipe.kind for recipe in recipes} | {ZIP for r in recipes if r.file.member}
    first = f"{recipes[0].file} is {recipes[0].kind}"
    for option in sorted(options.given() & _APPLIES_TO.keys()):
        if not kinds & set(_APPLIES_TO[option]):
            formats = " and ".join(_APPLIES_TO[option])
            raise SourceError(f"{option}= is for {formats} files, but {first}. Leave it out.")
    has_labels = any(r.kind in (STATA, SPSS) or r.catalog or r.codebook for r in recipes)
    if options.labels and not has_labels:
        raise SourceError(
            f"labels= is for Stata and SPSS files, a file with a codebook, and a SAS file with its "
            f"catalog= of formats, but {first}. Leave it out."
        )
    return recipes


def _recipes(file: DataFile, layout: Codebook | None, options: ReadOptions) -> list[Recipe]:
    kind = identify(file, has_layout=layout is not None)
    if file.member is not None and kind in (ZIP, DDI, DATABASE):
        raise SourceError(f"{file} cannot be read within an archive. Unpack it first.")
    if kind == ZIP:
        members = data_members(file.path, options.member, layout is not None)
        return [recipe for member in members for recipe in _recipes(member, layout, options)]
    if kind == DDI:
        if layout is not None:
            raise SourceError(f"{file} is a codebook itself. Leave layout= out.")
        codebook = _codebook(file.path)
        return _recipes(DataFile(data_beside(file.path, codebook)), codebook, options)
    if kind == TEXT and layout is not None:
        # IPUMS describes its CSV files with the same codebook.
        if file.suffix == ".csv" and layout.file_name is not None:
            return [Recipe(file, TEXT, layout)]
        layout.check_positions(f"the layout of {file}")
        return [Recipe(file, FIXED, layout)]
    return [Recipe(file, kind, catalog=_catalog(file, options) if kind in (SAS, XPT) else None)]


def _catalog(file: DataFile, options: ReadOptions) -> Path | None:
    """The one that was given or else, if labels are wanted, the one beside the data."""
    if options.catalog is not None:
        return Path(options.catalog)
    if not options.labels:
        return None
    beside = {path.name.lower(): path for path in file.path.parent.iterdir()}
    names = (f"{file.path.stem.lower()}.sas7bcat", "formats.sas7bcat")
    return next((beside[name] for name in names if name in beside), None)


def _codebook(path: Path) -> Codebook:
    return _read_codebook(path, stamp(path))


@lru_cache(maxsize=16)
def _read_codebook(path: Path, version: object) -> Codebook:
    return read_ddi(path) if DataFile(path).suffix == ".xml" else read_sas_program(path)
