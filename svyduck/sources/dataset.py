"""A source opened for one call: turns users' variables into typed SQL over its rows."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from svyduck.engines.duckdb_engine import DuckDB
from svyduck.engines.opening import open_session
from svyduck.engines.session import Session
from svyduck.engines.templates import ANY_HASH, select
from svyduck.errors import EmptySource, ExpressionError, SourceError, SvyduckError
from svyduck.expressions.quoting import identifier, string, without_nan
from svyduck.expressions.scope import PLAIN, Column, Compiled, Kind, Scope, SqlType, Traits
from svyduck.sources.base import Binding, Source


@dataclass(frozen=True)
class Variable:
    text: str
    sql: str
    type: SqlType
    is_column: bool
    traits: Traits = PLAIN

    def as_number(self, role: str) -> str:
        if not (self.type.kind.is_number or self.traits.numerals):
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

    def as_condition(self) -> str:
        text, sql = self.text, self.sql
        if self.type.kind is Kind.BOOLEAN:
            return sql
        if not self.type.kind.is_number:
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
        self.domain = "TRUE"
        """True in the rows that `where` keeps, and never NULL."""
        for text in conditions:
            condition = self.variable(text, exact=True).as_condition()
            self.domain = f"coalesce({self.in_domain(condition)}, FALSE)"

    def variable(self, text: str, *, exact: bool = False) -> Variable:
        """A variable that is evaluated in every row."""
        if not isinstance(text, str):
            raise ExpressionError(f"A variable is a column name or SQL text, not {text!r}.")
        return self.typed(self.scope.compile(text, exact=exact), text)

    def measurement(self, text: str, *, exact: bool = False) -> Variable:
        """A variable that is evaluated in the domain only, since it may fail elsewhere."""
        variable = self.variable(text, exact=exact)
        sql = variable.sql if variable.is_column else self.in_domain(variable.sql)
        return replace(variable, sql=sql)

    def typed(self, compiled: Compiled, text: str) -> Variable:
        if compiled.is_column:
            [column] = compiled.columns
            return Variable(text, compiled.sql, column.type, True, column.traits)
        blank = {identifier(c.engine_name): f"CAST(NULL AS {c.type.sql})" for c in compiled.columns}
        # In a WHERE clause the engine itself refuses aggregates and table functions.
        trial = select(
            select("(SELECT 1)", blank or {"blank": "1"}),
            {"value": compiled.sql},
            where=f"{compiled.sql} IS NULL",
        )
        try:
            sql_type = self.session.types(f"SELECT * FROM {trial}")["value"]
        except SvyduckError as error:
            reason = str(error).replace("WHERE clause", "A scalar expression")
            reason = " ".join([reason, *(c.traits.remark for c in compiled.columns)]).strip()
            raise ExpressionError(f"{text!r} cannot be evaluated: {reason}") from None
        sql = without_nan(compiled.sql) if sql_type.kind is Kind.FLOAT else compiled.sql
        return Variable(text, sql, sql_type, False)

    def beside(self, source: Source) -> "Dataset":
        """Another source, in the same session."""
        self.others.append(other := Dataset(self.session, source, ()))
        return other

    @property
    def files(self) -> list[str]:
        return [file for one in (self, *self.others) for file in one.binding.files]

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
        dataset.verify()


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
        traits = binding.traits.get(name, PLAIN)
        if sql_type.kind is not Kind.TEXT:  # a query has made something else of it
            traits = Traits(caution=traits.caution)
        columns[name] = Column(engine_name, sql_type, traits)
    return Scope(columns)
