"""A source opened for one call: turns users' variables into typed SQL over its rows."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

from sqlglot import exp

from svyduck.engines.duckdb_engine import DuckDB
from svyduck.engines.opening import open_session
from svyduck.engines.session import Session
from svyduck.engines.templates import ANY_HASH, aggregate, select
from svyduck.errors import EmptySource, ExpressionError, SourceError
from svyduck.expressions import labelled
from svyduck.expressions.compiler import Compiled, compile_text, compile_tree
from svyduck.expressions.parsing import to_sql
from svyduck.expressions.quoting import identifier, place_in, string
from svyduck.expressions.scope import PLAIN, Column, Kind, Scope, SqlType, Traits
from svyduck.sources.base import Binding, Source
from svyduck.sources.inputs import Inputs


@dataclass(frozen=True)
class Variable:
    """A column or expression: as the user wrote it, and as SQL over the source."""

    text: str
    sql: str
    type: SqlType
    is_column: bool
    traits: Traits = PLAIN

    def as_number(self, role: str) -> str:
        if coded := labelled.as_number(self.sql, self.type, self.traits):
            return f"CAST({coded[0]} AS DOUBLE)"
        if not self.type.kind.is_number:
            advice = self.traits.remark or {
                Kind.TEXT: "Compare it with a category, as in x = 'Yes', or cast it to DOUBLE.",
                Kind.TIME: "Make it a number, as in year(x) or epoch(x).",
            }.get(self.type.kind, "Give a numeric column or expression.")
            raise ExpressionError(
                f"The {role} {self.text!r} is {self.type.kind.value}, not a number. {advice}"
            )
        return self.sql if self.type.sql == "DOUBLE" else f"CAST({self.sql} AS DOUBLE)"

    def as_key(self, role: str) -> str:
        if self.type.kind is Kind.OTHER:
            raise ExpressionError(
                f"The {role} {self.text!r} has type {self.type.sql}, which cannot label a group. "
                "Cast it to VARCHAR."
            )
        return self.sql

    def as_rank(self) -> str | None:
        """SQL that sorts as the categories were declared, if the values themselves do not."""
        return place_in(self.traits.order, self.sql) if self.traits.order else None

    def as_condition(self) -> str:
        text, sql = self.text, self.sql
        if self.type.kind is Kind.BOOLEAN:
            return sql
        if self.type.labels and (coded := labelled.as_number(sql, self.type, self.traits)):
            sql = coded[0]
        elif not self.type.kind.is_number:
            raise ExpressionError(
                f"The condition {text!r} is {self.type.kind.value}. Compare it with a value."
            )
        # Taking every non-zero number as true would keep all of a 1/2-coded flag.
        problem = string(f"The condition {text!r} must be true or false, or 0 or 1, but is ")
        advice = string(". Compare it with a value")
        return (
            f"CASE WHEN {sql} NOT IN (0, 1) THEN error({problem} || {sql} || {advice}) "
            f"ELSE {sql} = 1 END"
        )


class Dataset:
    """A source's rows, columns and domain in one session."""

    ROW_NUMBER = "svyduck_row_number"

    def __init__(self, session: Session, source: Source, conditions: tuple[str, ...]) -> None:
        self.session, self.conditions = session, conditions
        try:
            self.binding = source.bind(session)
            self.scope = _scope(session, self.binding)
        except ExpressionError as error:
            raise SourceError(f"Cannot read {source}: {error}") from None
        self.rows = self.binding.sql
        self.others: list[Dataset] = []
        self._filled: dict[str, str] = {}
        self.domain = "TRUE"
        """True in the rows that `where` keeps, and never NULL."""
        for text in conditions:
            condition = self.measurement(text, exact=True).as_condition()
            self.domain = f"coalesce({self.in_domain(condition)}, FALSE)"

    def variable(self, text: str, *, exact: bool = False) -> Variable:
        """A variable that is evaluated in every row."""
        compiled = self._compile(text, exact)
        if compiled.filled:
            self._filled[text] = compiled.filled
        return _as_variable(compiled, text)

    def measurement(self, text: str, *, exact: bool = False) -> Variable:
        """A variable that is evaluated in the domain only, since it may fail elsewhere."""
        return self._measured(self._compile(text, exact), text)

    def measurement_within(self, text: str, part: exp.Expr) -> Variable:
        """The same for a part of a longer text, such as the argument of an aggregate."""
        compiled = compile_tree(self.scope, self._type_of, part, text, exact=False)
        return self._measured(compiled, to_sql(part).strip('"'))

    def note_filled(self, text: str, condition: str) -> None:
        """Where `condition` holds in the domain, `text` has made a value of a missing one."""
        self._filled.setdefault(text, self.in_domain(condition))

    def warn_of_filled(self) -> None:
        if not self._filled:
            return
        counts = {
            f"filled{j}": f"count(CASE WHEN {condition} THEN 1 END)"
            for j, condition in enumerate(self._filled.values())
        }
        found = self.session.fetch(aggregate(self.binding.sql, counts)).row(0)
        for text, count in zip(self._filled, found, strict=True):
            if count:
                warnings.warn(
                    f"{text!r} gives a value to {count:,} of the rows although something in it is "
                    "missing there: least and greatest pass over a missing value, and if and CASE "
                    "take it as false. Say what such rows should be, as in "
                    "CASE WHEN x IS NULL THEN NULL ELSE ... END, or with coalesce.",
                    stacklevel=1,
                )

    def _compile(self, text: str, exact: bool) -> Compiled:
        if not isinstance(text, str):
            raise ExpressionError(f"A variable is a column name or SQL text, not {text!r}.")
        return compile_text(self.scope, self._type_of, text, exact=exact)

    def _measured(self, compiled: Compiled, text: str) -> Variable:
        if compiled.filled:
            self.note_filled(text, compiled.filled)
        if compiled.column is None:
            compiled = replace(compiled, sql=self.in_domain(compiled.sql))
        return _as_variable(compiled, text)

    def _type_of(self, sql: str, columns: Sequence[Column]) -> SqlType:
        blank = {identifier(c.engine_name): f"CAST(NULL AS {c.type.sql})" for c in columns}
        row = select("(SELECT 1)", blank or {"blank": "1"})
        # In a WHERE clause the engine itself refuses aggregates and table functions.
        trial = select(row, {"svyduck_value": sql}, where=f"({sql}) IS NULL")
        return self.session.types(f"SELECT * FROM {trial}")["svyduck_value"]

    def beside(self, source: Source) -> "Dataset":
        """Another source, in the same session."""
        self.others.append(other := Dataset(self.session, source, ()))
        return other

    def inputs(self) -> Inputs:
        return Inputs.of_all(opened.binding.inputs() for opened in (self, *self.others))

    @property
    def is_fixed(self) -> bool:
        """Whether every reading gives the same rows, or else `verify` raises."""
        return self.binding.fixed_rows is not None

    def verify(self) -> None:
        for one in (self, *self.others):
            one.binding.verify()

    def number_rows(self) -> str:
        """Adds a column that names each row by its values, whatever order the rows are in."""
        if self.ROW_NUMBER in self.scope.columns:
            return self.ROW_NUMBER
        values = ", ".join(identifier(column.engine_name) for column in self.scope.columns.values())
        number = f"row_number() OVER (ORDER BY hash({values}, {ANY_HASH}))"
        self.rows = select(self.rows, {self.ROW_NUMBER: number}, keep=True)
        added = Column(self.ROW_NUMBER, SqlType("BIGINT", Kind.INTEGER))
        self.scope = Scope({**self.scope.columns, self.ROW_NUMBER: added})
        return self.ROW_NUMBER

    def restrict_to_domain(self, added: dict[str, str]) -> None:
        """Drops the other rows, which only a population can spare, and adds columns."""
        self.rows, self.domain = select(self.rows, added, self.domain, keep=True), "TRUE"

    def in_domain(self, sql: str) -> str:
        return sql if self.domain == "TRUE" else f"CASE WHEN {self.domain} THEN {sql} END"


@contextmanager
def open_dataset(source: Source, engine: DuckDB, conditions: tuple[str, ...]) -> Iterator[Dataset]:
    with open_session(engine, source.host) as session:
        dataset = Dataset(session, source, conditions)
        try:
            yield dataset
        except EmptySource:
            raise EmptySource(f"There are no rows in {source}. Check that it is whole.") from None
        for opened in (dataset, *dataset.others):
            opened.warn_of_filled()
        dataset.verify()


def _as_variable(compiled: Compiled, text: str) -> Variable:
    if compiled.column is None:
        return Variable(text, compiled.sql, compiled.type, is_column=False)
    return Variable(text, compiled.sql, compiled.type, True, compiled.column.traits)


def _scope(session: Session, binding: Binding) -> Scope:
    types = session.types(f"SELECT * FROM {binding.sql}")
    names = list(types)
    folded = {name.casefold() for name in names}
    stems = (re.fullmatch(r"(.*)_\d+", name) for name in names)
    if any(stem and stem[1].casefold() in folded for stem in stems):
        own = list(binding.names())
        if len(set(own)) == len(own):
            names[: len(own)] = own
    columns = {}
    for name, (engine_name, sql_type) in zip(names, types.items(), strict=True):
        traits = _still_true(binding.traits.get(name, PLAIN), sql_type)
        columns[name] = Column(engine_name, sql_type, traits)
    return Scope(columns)


def _still_true(traits: Traits, sql_type: SqlType) -> Traits:
    """A query may have made something else of a column, and kept its name."""
    if sql_type.kind is not Kind.TEXT:
        traits = replace(traits, numerals="", remark="", fault="")
    if not sql_type.kind.is_number:
        traits = replace(traits, order=())
    holds_labels = bool(traits.codes) and [label for label, _ in traits.codes] == sql_type.labels
    return traits if holds_labels == traits.holds_labels else replace(traits, codes=())
