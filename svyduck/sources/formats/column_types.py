"""Decides the type of each column of text from the shapes of all its values, and converts it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from svyduck.engines.session import Session
from svyduck.engines.templates import aggregate, render, select
from svyduck.errors import SourceError
from svyduck.expressions.quoting import path_literal, string
from svyduck.expressions.scope import TEXT_TYPE, Kind, SqlType, Traits
from svyduck.sources.formats.codebook import Declared, Entry
from svyduck.sources.formats.data_file import DataFile
from svyduck.sources.formats.fields import Field
from svyduck.sources.formats.options import ReadOptions
from svyduck.sources.formats.shapes import PATTERNS, SPACES, Observed, Shape, observe

_MARKERS = ("NA", ".", "NULL", "NaN", "nan", "#N/A", "<NA>", "\\N")
_ABSENT = Shape.NA | Shape.MISSING | Shape.MISSING_NUMBER
_WHOLE = Shape.WHOLE | Shape.PADDED
_UNCLEAR = Shape.POINT_OR_THOUSANDS | Shape.COMMA_OR_THOUSANDS
_PAIRS = Shape.RISING_PAIR | Shape.PAIR
_NEUTRAL = _WHOLE | _UNCLEAR | Shape.PLAIN | Shape.LONG
_NUMBERS = {".": _NEUTRAL | Shape.POINT, ",": _NEUTRAL | Shape.COMMA | _PAIRS}
_DATES = Shape.DATE | Shape.TIME
_DATE_FORMS = (
    *("%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d.%m.%Y", "%Y/%m/%d"),
    *("%d %b %Y", "%d-%b-%Y", "%d%b%Y"),
)


@dataclass(frozen=True)
class Table:
    """The clean copy of a file's rows, with what is known of its columns."""

    file: DataFile
    clean: Path
    names: list[str]
    delimiter: str
    quote: str
    entries: Sequence[Entry] = ()
    unnamed: int = 0
    is_fixed_width: bool = False

    @property
    def rows(self) -> str:
        texts = {"delimiter": string(self.delimiter), "quote": string(self.quote)}
        path = path_literal(str(self.clean))
        return f"({render('delimited', path=path, width=len(self.names), **texts)})"


def write_typed(session: Session, table: Table, options: ReadOptions, target: Path) -> list[Field]:
    """One pass finds the types, and another writes the values. The clean copy is then removed."""
    columns = _columns(session, table, options)
    marks = {options.decimal} if options.decimal else {m for c in columns for m in c.proves}
    has_pairs = any(column.shapes & _PAIRS and "," in column.marks for column in columns)
    fields = [column.field(marks, has_pairs) for column in columns]
    for j, twin in _twins(session, table, columns, fields).items():
        fields[j] = columns[j].dotted_codes(twin)
    for j, column in enumerate(columns):
        if column.shapes is Shape.LOCAL_DATE and column.entry.declared is not Declared.TEXT:
            fields[j] = column.local_dates(session)
    typed = ", ".join(f"{field.sql} AS c{j}" for j, field in enumerate(fields))
    session.write(f"SELECT {typed} FROM {table.rows}", str(target), {})
    table.clean.unlink()
    return [
        _described(replace(field, sql=f"c{j}"), column.entry)
        for j, (field, column) in enumerate(zip(fields, columns, strict=True))
    ]


def _columns(session: Session, table: Table, options: ReadOptions) -> list["_Column"]:
    codes = {
        j: [code for code in options.codes(name) or () if isinstance(code, str)]
        for j, name in enumerate(table.names)
    }
    observed = observe(session, table.rows, len(table.names), codes)
    if any(column.examples for column in observed[len(observed) - table.unnamed :]):
        raise SourceError(
            f"The header of {table.file} names {len(observed) - table.unnamed} columns, but its "
            f"rows have {len(observed)} fields, so it is unclear which column each name belongs "
            "to. Add the missing names to the header: at its start if the rows begin with R's "
            "row names."
        )
    entries = {entry.name.casefold(): entry for entry in table.entries}
    return [
        _Column(table, entries.get(name.casefold(), Entry(name, 0, 0)), name, seen, options)
        for name, seen in zip(table.names, observed, strict=True)
    ]


def _twins(
    session: Session, table: Table, columns: list["_Column"], fields: list[Field]
) -> dict[int, str]:
    """The columns that have both 1.1 and 1.10, or the like, each with an example.

    A program writes a number in one way, so these are codes such as a cluster within a stratum.
    """
    dotted = string(r"[0-9]+\.[1-9][0-9]*")
    wanted = {}
    for j, (column, field) in enumerate(zip(columns, fields, strict=True)):
        is_inferred = field.type.kind is Kind.FLOAT and not table.is_fixed_width
        if is_inferred and column.has_padded_fraction:
            # Of numbers that are written to a fixed length, some have a zero after the point.
            fits = f"regexp_full_match({column.sql}, {dotted})"
            wanted[f"c{j}"] = f"bool_and({fits} OR NOT contains({column.sql}, '.'))"
    if not wanted:
        return {}
    twins, are_dotted = {}, session.fetch(aggregate(table.rows, wanted)).row(0)
    for j in (int(name[1:]) for name, fits in zip(wanted, are_dotted, strict=True) if fits):
        texts = select(table.rows, {"text": columns[j].sql}, f"contains({columns[j].sql}, '.')")
        pairs = (
            f"SELECT max(text) FROM {texts} GROUP BY rtrim(text, '0') HAVING min(text) < max(text)"
        )
        for (example,) in session.fetch(f"{pairs} ORDER BY 1 LIMIT 1").rows():
            twins[j] = example
    return twins


def _described(field: Field, entry: Entry) -> Field:
    traits = replace(field.traits, label=entry.label, caution=entry.caution or field.traits.caution)
    return replace(field, traits=traits, value_labels=dict(entry.value_labels))


class _Column:
    """A column of text, and the fields that can be made of it."""

    def __init__(
        self, table: Table, entry: Entry, name: str, observed: Observed, options: ReadOptions
    ) -> None:
        self.table, self.file, self.entry, self.name = table, table.file, entry, name
        self.sql, self.examples = observed.sql, observed.examples
        self.has_padded_fraction = observed.has_padded_fraction
        self.keeps_markers = options.codes(name) == () or entry.declared is Declared.TEXT
        self.shapes = Shape(sum(self.examples)) & ~_ABSENT
        self.marks = {mark for mark, shapes in _NUMBERS.items() if self.shapes in shapes}
        is_proof = len(self.marks) == 1 and self.shapes & (Shape.POINT | Shape.COMMA)
        self.proves = self.marks if is_proof else set()

    def field(self, marks: set[str], has_pairs: bool) -> Field:
        """`marks` are the decimal marks that the file is known to use."""
        shapes = self.shapes
        only_words = Shape.MISSING_NUMBER in self.examples or (self.keeps_markers and self.examples)
        if self.entry.declared is Declared.TEXT or (not shapes and only_words):
            return self._declared_text() if shapes and shapes in _WHOLE else self._text()
        if self.table.is_fixed_width and self.entry.decimals and shapes in _NUMBERS["."]:
            return self._with_implied_decimals()
        # In a fixed width, or by a codebook, leading zeros only fill the field.
        is_number = self.table.is_fixed_width or self.entry.declared is Declared.NUMBER
        if shapes in (_WHOLE if is_number else Shape.WHOLE):
            return self._typed("BIGINT", Kind.INTEGER)
        if shapes in _WHOLE:
            return self._numerals("BIGINT")
        if shapes is Shape.BOOLEAN:
            return self._typed("BOOLEAN", Kind.BOOLEAN)
        if shapes in _DATES | Shape.IMPOSSIBLE_DATE and shapes & _DATES:
            return self._dates()
        if not self.marks or shapes in _WHOLE | Shape.LONG:
            return self._text()
        return self._number(marks, has_pairs)

    def _number(self, marks: set[str], has_pairs: bool) -> Field:
        delimiter = self.table.delimiter
        # Where the columns disagree, one with the less likely mark is a list such as 1,2.
        mark = next(iter(marks)) if len(marks) == 1 else "," if delimiter == ";" else "."
        if not marks and Shape.PAIR in self.shapes and delimiter != ",":
            mark = ","
        if len(marks) != 1 and not self.proves and not self.shapes & _PAIRS:
            conflict = bool(marks) or (has_pairs and delimiter != ",")
            if fault := self._doubt(conflict):
                return Field(self.name, self.sql, TEXT_TYPE, Traits(fault=fault))
        if mark not in self.marks:
            return self._text()
        dropped = SPACES + ("," if mark == "." else ".")
        plain = f"translate({self.sql}, {string(f'−{mark}{dropped}')}, '-.')"
        if mark == ".":
            plain = f"coalesce(TRY_CAST({self.sql} AS DOUBLE), TRY_CAST({plain} AS DOUBLE))"
        return self._typed("DOUBLE", Kind.FLOAT, plain)

    def _with_implied_decimals(self) -> Field:
        """As in SAS, a value that has a decimal point of its own keeps it."""
        implied = f"TRY_CAST({self.sql} || 'e-{self.entry.decimals}' AS DOUBLE)"
        written = f"TRY_CAST({self.sql} AS DOUBLE)"
        if self.shapes not in _WHOLE | Shape.LONG | Shape.POINT | Shape.POINT_OR_THOUSANDS:
            return self._text()
        sql = f"CASE WHEN contains({self.sql}, '.') THEN {written} ELSE {implied} END"
        return Field(self.name, sql, SqlType("DOUBLE", Kind.FLOAT))

    def _dates(self) -> Field:
        if Shape.IMPOSSIBLE_DATE in self.shapes:
            example = self.examples[Shape.IMPOSSIBLE_DATE]
            fault = (
                f"In {self.file}, the column {self.name!r} has {example!r}, which is no date. "
                f"Correct it, or in sd.read give missing={{{self.name!r}: [{example!r}]}}."
            )
            return Field(self.name, self.sql, TEXT_TYPE, Traits(fault=fault))
        return self._typed("DATE" if self.shapes is Shape.DATE else "TIMESTAMP", Kind.TIME)

    def local_dates(self, session: Session) -> Field:
        """In the one form that all of them have, if there is just one."""
        read = [f"try_strptime({self.sql}, '{form}')" for form in _DATE_FORMS]
        dated = f"regexp_full_match({self.sql}, {string(PATTERNS[Shape.LOCAL_DATE])})"
        fits = {f"form{k}": f"bool_and({sql} IS NOT NULL)" for k, sql in enumerate(read)}
        fitting = session.fetch(aggregate(select(self.table.rows, {}, dated, keep=True), fits)).row(
            0
        )
        if sum(fitting) == 1:
            return self._typed("DATE", Kind.TIME, read[fitting.index(True)])
        fault = (
            "do not show which is the month" if any(fitting) else "are not all valid in one form"
        )
        caution = (
            f"In {self.file}, {self.name!r} has dates such as {self.examples[Shape.LOCAL_DATE]!r} "
            f"that {fault}, so they sort and compare as text. "
            "Read them with strptime in sd.query(...)."
        )
        return replace(self._text(), traits=Traits(caution=caution))

    def dotted_codes(self, example: str) -> Field:
        caution = (
            f"In {self.file}, {self.name!r} has both {example.rstrip('0')} and {example}, so they "
            "are kept apart as codes. In arithmetic, as in I(x + 0), they are numbers."
        )
        return self._numerals("DOUBLE", caution)

    def _doubt(self, conflict: bool) -> str:
        """For 1,234 or 1.234, when no other value shows which mark is the decimal one."""
        delimiter = self.table.delimiter
        doubted = Shape.POINT_OR_THOUSANDS if delimiter == ";" else Shape.COMMA_OR_THOUSANDS
        may_be_grouped = delimiter not in ",;" and not self.table.is_fixed_width
        if conflict or (may_be_grouped and self.shapes & _WHOLE):
            doubted = _UNCLEAR
        for shape in self.shapes & doubted:
            return (
                f"In {self.file}, the column {self.name!r} has {self.examples[shape]!r}, which may "
                "be thousands or a decimal. In sd.read, give the decimal mark: decimal='.' or ','."
            )
        return ""

    def _typed(self, sql_type: str, kind: Kind, sql: str | None = None) -> Field:
        return Field(
            self.name, f"TRY_CAST({sql or self.sql} AS {sql_type})", SqlType(sql_type, kind)
        )

    def _numerals(self, sql_type: str, caution: str = "") -> Field:
        sql = f"CASE WHEN TRY_CAST({self.sql} AS {sql_type}) IS NOT NULL THEN {self.sql} END"
        return Field(self.name, sql, TEXT_TYPE, Traits(numerals=sql_type, caution=caution))

    def _declared_text(self) -> Field:
        """Its values are digits, so it can be used as a number too."""
        return replace(self._text(), traits=Traits(numerals="BIGINT"))

    def _text(self) -> Field:
        if self.keeps_markers:
            sql = self.sql
        else:
            markers = ", ".join(map(string, _MARKERS))
            sql = f"CASE WHEN {self.sql} NOT IN ({markers}) THEN {self.sql} END"
        traits = Traits()
        if self.shapes & (_NUMBERS["."] | _NUMBERS[","]):
            odd = self.examples[max(self.shapes)]
            remark = (
                f"In {self.file} it has the value {odd!r}: see missing=, decimal= and skip= in "
                "sd.read."
            )
            traits = Traits(remark=remark)
        has_na = Shape.NA in self.examples and not self.keeps_markers
        if self.shapes is Shape.TWO_CAPITALS and has_na:
            traits = Traits(
                fault=f"In {self.file}, the column {self.name!r} has two-letter codes, so NA may "
                f"be one or be missing. In sd.read, give missing={{{self.name!r}: ['NA']}} if it "
                f"is missing, or missing={{{self.name!r}: []}} if not."
            )
        return Field(self.name, sql, TEXT_TYPE, traits)
