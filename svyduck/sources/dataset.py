"""A source opened for one call: turns users' variables into typed SQL over its rows."""

import copy
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace

from sqlglot import exp

from svyduck.engines.duckdb_engine import DuckDB
from svyduck.engines.opening import open_session
from svyduck.engines.session import Session
from svyduck.engines.templates import ANY_HASH, aggregate, select
from svyduck.errors import ExpressionError, SourceError
from svyduck.expressions.compiler import Compiled, compile_text, compile_tree
from svyduck.expressions.derivations import Assign, Derivation, Where, conditions_in
from svyduck.expressions.file_filters import file_filters
from svyduck.expressions.parsing import to_sql
from svyduck.expressions.quoting import all_of, identifier, stored_without_nan
from svyduck.expressions.scope import PLAIN, Column, Kind, Scope, SqlType, Traits
from svyduck.sources.base import Binding, Source
from svyduck.sources.inputs import Inputs
from svyduck.sources.memory import Memory
from svyduck.sources.variable import Variable
from svyduck.sources.versions import ChangeCheck, Version


class Dataset:
    """A source's rows, columns and domain in one session."""

    ROW_NUMBER = "svyduck_row_number"

    def __init__(
        self,
        session: Session,
        source: Source,
        derivations: Sequence[Derivation] = (),
        memory: Memory | None = None,
        expected: Sequence[Version] = (),
    ) -> None:
        """`expected` are the versions that this source and those beside it must have."""
        self.session, self.memory = session, memory or Memory()
        try:
            self.binding = source.bind(session)
            self.scope = self.source_scope = _scope(session, self.binding)
        except ExpressionError as error:
            raise SourceError(f"Cannot read {source}: {error}") from None
        self.rows = self.binding.sql
        self.check = ChangeCheck(session, self.binding, expected[0] if expected else None)
        self.owed_checks: list[Callable[[], None]] = []
        """Those put off in the hope of sharing a pass. No result is given until they are made."""
        self._expected_beside = expected[1:]
        self._others: dict[int, Dataset] = {}
        self._filled: dict[str, str] = {}
        self.derivations: tuple[Derivation, ...] = ()
        self.domain = "TRUE"
        """True in the rows that `where` keeps, and never NULL."""
        self._file_filters: tuple[str, ...] = ()
        self._derive(derivations)

    @property
    def conditions(self) -> tuple[str, ...]:
        return conditions_in(self.derivations)

    def fork(self) -> "Dataset":
        """One whose rows and scope can be changed without changing this one's."""
        return copy.copy(self)

    def narrowed(self, derivations: Sequence[Derivation]) -> "Dataset":
        """For one of several analyses, with a domain, variables and warnings of its own."""
        narrowed = self.fork()
        narrowed._filled = {}
        narrowed._derive(derivations)
        return narrowed

    def assigned(self, assignments: Iterable[Assign]) -> "Dataset":
        """With names for some expressions, which hide any columns of those names."""
        assigned = self.fork()
        for assignment in assignments:
            assigned._assign(assignment)
        return assigned

    def unassigned(self) -> "Dataset":
        """The same domain with the source's own columns, which are what a design names."""
        plain = self.fork()
        plain.scope = self.source_scope
        return plain

    def follow(self, derivations: Sequence[Derivation]) -> None:
        """Those of a design on another source. A variable that is here already is left alone."""
        for step in derivations:
            if isinstance(step, Where):
                self._derive([step])
            elif step.hides and (column := self.scope.find(step.name)):
                fault = (
                    f"{step.name!r} was assigned in place of the design's column of that name, so "
                    "it is unclear which of them this source has. Assign it under a new name."
                )
                unclear = replace(column, traits=replace(column.traits, fault=fault))
                self.scope = self.scope.with_column(step.name, unclear)
            elif not self.source_scope.find(step.name):
                with suppress(ExpressionError, SourceError):  # it may not be needed
                    self._assign(step)

    def variable(self, text: str, *, exact: bool = False) -> Variable:
        """A variable that is evaluated in every row, as a design's are."""
        compiled = self._compile(text, exact)
        self.check.note_design(compiled.inputs)
        self._filled |= compiled.fills
        return _as_variable(compiled, text)

    def measurement(self, text: str, *, exact: bool = False) -> Variable:
        """A variable that is evaluated in the domain only, since it may fail elsewhere."""
        return self._measured(self._compile(text, exact), text)

    def measurement_within(self, text: str, part: exp.Expr) -> Variable:
        """The same for a part of a longer text, such as the argument of an aggregate."""
        compiled = compile_tree(self.scope, self._type_of, part, text, exact=False)
        name = to_sql(part).strip('"')
        fills = tuple((name if owner == text else owner, sql) for owner, sql in compiled.fills)
        return self._measured(replace(compiled, fills=fills), name)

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
        counted = self.session.fetch(aggregate(self.binding.sql, counts)).row(0)
        for text, count in zip(self._filled, counted, strict=True):
            if count:
                warnings.warn(
                    f"{text!r} gives a value to {count:,} of the rows although something in it is "
                    "missing there: least and greatest pass over a missing value, and if and CASE "
                    "take it as false. Say what such rows should be, as in "
                    "CASE WHEN x IS NULL THEN NULL ELSE ... END, or with coalesce.",
                    stacklevel=1,
                )

    def _derive(self, derivations: Sequence[Derivation]) -> None:
        for step in derivations:
            if isinstance(step, Assign):
                self._assign(step)
            else:
                self._narrow(step.text)
            self.derivations += (step,)

    def _narrow(self, text: str) -> None:
        compiled = self._compile(text, exact=True)
        self._note_use(compiled)
        condition = _as_variable(compiled, text).as_condition()
        self.domain = f"coalesce({self.in_domain(condition)}, FALSE)"
        if self.is_fixed:
            self._file_filters += tuple(file_filters(self.scope, text))
        if self._file_filters:
            # They change no row's answer, but the engine sees only those that stand apart.
            self.domain = f"({all_of([*self._file_filters, self.domain])})"

    def _assign(self, step: Assign) -> None:
        if step.fixed:
            compiled = compile_tree(self.scope, self._type_of, step.tree(), step.text, exact=True)
        else:
            compiled = self._compile(step.text, exact=True)
        traits = compiled.column.traits if compiled.column else PLAIN
        definition = compiled.sql, compiled.inputs, compiled.fills, compiled.bulk
        column = Column(step.name, compiled.type, traits, *definition)
        self.scope = self.scope.with_column(step.name, column)

    def _compile(self, text: str, exact: bool) -> Compiled:
        if not isinstance(text, str):
            raise ExpressionError(f"A variable is a column name or SQL text, not {text!r}.")
        return compile_text(self.scope, self._type_of, text, exact=exact)

    def _note_use(self, compiled: Compiled) -> None:
        self.check.note_analysis(compiled.inputs)
        for owner, condition in compiled.fills:
            self.note_filled(owner, condition)

    def _measured(self, compiled: Compiled, text: str) -> Variable:
        self._note_use(compiled)
        if compiled.column is None or compiled.column.definition is not None:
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
        if id(source) not in self._others:
            expected = self._expected_beside[len(self._others) :][:1]
            self._others[id(source)] = Dataset(self.session, source, expected=expected)
        return self._others[id(source)]

    @property
    def with_others(self) -> list["Dataset"]:
        return [self, *self._others.values()]

    def versions_beside(self) -> list[Version]:
        return [other.check.version_by_scan() for other in self._others.values()]

    def inputs(self) -> Inputs:
        return Inputs.of_all(opened.binding.inputs() for opened in self.with_others)

    @property
    def is_fixed(self) -> bool:
        """Whether every reading gives the same rows, or else `verify` raises."""
        return self.binding.fixed_rows is not None

    def verify(self) -> None:
        for opened in self.with_others:
            opened.binding.verify()

    def number_rows(self) -> str:
        """Adds a column that names each row by its values, whatever order the rows are in."""
        if self.ROW_NUMBER in self.source_scope.columns:
            return self.ROW_NUMBER
        columns = list(self.source_scope.columns.values())
        self.check.note_design(columns)
        values = ", ".join(identifier(column.engine_name) for column in columns)
        number = f"row_number() OVER (ORDER BY hash({values}, {ANY_HASH}))"
        self.rows = select(self.rows, {self.ROW_NUMBER: number}, keep=True)
        # It follows from the other columns, so the change check need not read it.
        whole = SqlType("BIGINT", Kind.INTEGER)
        added = Column(self.ROW_NUMBER, whole, definition=self.ROW_NUMBER)
        self.scope = self.scope.with_column(self.ROW_NUMBER, added)
        self.source_scope = self.source_scope.with_column(self.ROW_NUMBER, added)
        return self.ROW_NUMBER

    def restrict_to_domain(self, added: dict[str, str]) -> None:
        """Drops the other rows, which only a population can spare, and adds columns."""
        self.rows, self.domain = select(self.rows, added, self.domain, keep=True), "TRUE"
        self._file_filters = ()

    def in_domain(self, sql: str) -> str:
        return sql if self.domain == "TRUE" else f"CASE WHEN {self.domain} THEN {sql} END"


@contextmanager
def open_dataset(
    source: Source,
    engine: DuckDB,
    derivations: Sequence[Derivation] = (),
    memory: Memory | None = None,
    expected: Sequence[Version] = (),
) -> Iterator[Dataset]:
    with open_session(engine, source.host) as session:
        dataset = Dataset(session, source, derivations, memory, expected)
        yield dataset
        for check in dataset.owed_checks:
            check()
        for opened in dataset.with_others:
            opened.warn_of_filled()
        dataset.verify()


def _as_variable(compiled: Compiled, text: str) -> Variable:
    column = compiled.column
    if column is None:
        return Variable(text, compiled.sql, compiled.type, is_column=False)
    name, is_stored = identifier(column.engine_name), column.definition is None
    with_nan = name if compiled.sql == stored_without_nan(name) else None
    return Variable(text, compiled.sql, compiled.type, is_stored, column.traits, with_nan)


def _scope(session: Session, binding: Binding) -> Scope:
    types = session.types(f"SELECT * FROM {binding.sql}")
    names = list(types)
    folded = {name.casefold() for name in names}
    stems = (re.fullmatch(r"(.*)_\d+", name) for name in names)
    if any(stem and stem[1].casefold() in folded for stem in stems):
        given = list(binding.names())
        if len(set(given)) == len(given):
            names[: len(given)] = given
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
