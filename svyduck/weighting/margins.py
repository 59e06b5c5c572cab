"""Population counts by category, and the code of each row's category."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from svyduck.engines.templates import render, select
from svyduck.errors import DesignError, ExpressionError, is_number
from svyduck.expressions.labelled import label_of
from svyduck.expressions.quoting import array, as_decimal, string
from svyduck.expressions.scope import Kind
from svyduck.sources.base import Source
from svyduck.sources.dataset import Dataset
from svyduck.sources.query import as_source
from svyduck.sources.variable import Variable
from svyduck.totals.vector import MOST_LISTED

MAX_CELLS = 200_000


@dataclass(frozen=True)
class Classes:
    """The cells of some variables, joined to a dataset's rows."""

    variables: list[Variable]
    cells: list[tuple[Any, ...]]
    code: str
    """SQL for a row's cell from 1. It is NULL if that is not listed."""

    def label(self, cell: int) -> str:
        pairs = zip(self.variables, self.cells[cell], strict=True)
        return ", ".join(f"{variable.text} = {value!r}" for variable, value in pairs)

    def own_label(self) -> list[str]:
        """The same for a row's values, as pieces of SQL."""
        pieces = []
        for k, variable in enumerate(self.variables):
            quote = "'" if variable.type.kind is Kind.TEXT else ""
            before = string(f"{', ' if k else ''}{variable.text} = {quote}")
            pieces += [before, f"CAST({variable.sql} AS VARCHAR)", string(quote)]
        return pieces


def missing_value(variable: Variable) -> tuple[str, str]:
    return (
        f"{variable.sql} IS NULL",
        f"{variable.text!r} is missing (NULL) in some rows, so their weights cannot be adjusted. "
        "Impute it, give those rows a category, or adjust for them as nonresponse first.",
    )


def as_keys(dataset: Dataset, texts: Sequence[str]) -> list[Variable]:
    variables = [dataset.variable(text, exact=True) for text in texts]
    for variable in variables:
        variable.as_key("variable")
    return variables


def _join(dataset: Dataset, table: str, keys: Mapping[str, str], name: str) -> str:
    """Joins the `group_id` of a table to the rows, and returns SQL for the code."""
    sql = render("join_classes", rows=dataset.rows, table=table, keys=keys, name=name)
    dataset.rows = f"({sql})"
    return f"svyduck_{name}"


def found_classes(dataset: Dataset, texts: Sequence[str], name: str) -> Classes:
    """The cells that the rows have."""
    variables, session = as_keys(dataset, texts), dataset.session
    keys = {f"key{j}": variable.sql for j, variable in enumerate(variables)}
    rows = select(dataset.rows, keys | {"inside": "TRUE"})
    table = session.store("classes", render("groups", cells=rows, keys=list(keys)))
    cells = _fetch_cells(dataset, f"SELECT {', '.join(keys)} FROM {table} ORDER BY group_id", texts)
    return Classes(variables, cells, _join(dataset, table, keys, name))


@dataclass(frozen=True)
class Margin:
    """The population's count in each cell of some variables."""

    by: tuple[str, ...]
    totals: Sequence[tuple[Any, ...]] | Source
    """Each cell's values and then its count, or a source with those columns."""

    @classmethod
    def of(cls, by: Sequence[str], totals: object) -> "Margin":
        if not isinstance(totals, Mapping):
            return cls(tuple(by), as_source(totals))
        rows = [(*(k if isinstance(k, tuple) else (k,)), count) for k, count in totals.items()]
        if odd := [row[:-1] for row in rows if len(row) != len(by) + 1]:
            raise DesignError(
                f"The category {odd[0]!r} must have a value for each of {', '.join(by)}."
            )
        return cls(tuple(by), rows)

    def __str__(self) -> str:
        return " × ".join(self.by)

    def bind(self, dataset: Dataset, name: str) -> tuple[Classes, list[float]]:
        """A cell with a count of zero is left out, since no row should be in it."""
        variables, rows = as_keys(dataset, self.by), self._rows(dataset)
        listed = Classes(variables, [row[:-1] for row in rows], "")
        texts: dict[tuple[str, ...], int] = {}
        for place, (*values, count) in enumerate(rows):
            if None in values or not (is_number(count) and 0 <= count < math.inf):
                raise DesignError(
                    f"The total for {listed.label(place)} is {count!r}. Each needs a category "
                    "that is not missing, and a number of zero or more."
                )
            key = tuple(map(_as_text, variables, values))
            if texts.setdefault(key, place) != place:
                raise DesignError(f"There are two totals for {listed.label(place)}. Give one.")
        kept = {key: place for key, place in texts.items() if rows[place][-1]}
        if not kept:
            raise DesignError(f"No total is given for {self}. Give one for each category.")

        code = _code_among(dataset, variables, list(kept), name)
        classes = Classes(variables, [rows[place][:-1] for place in kept.values()], code)
        return classes, [float(rows[place][-1]) for place in kept.values()]

    def _rows(self, dataset: Dataset) -> Sequence[tuple[Any, ...]]:
        if not isinstance(self.totals, Source):
            return self.totals
        given = dataset.beside(self.totals)
        try:
            columns = {
                f"key{j}": variable.sql for j, variable in enumerate(as_keys(given, self.by))
            }
            total = given.variable("total")
        except ExpressionError as error:
            raise DesignError(
                f"The totals need the columns {', '.join(self.by)} and total. {error}"
            ) from None
        columns["total"] = total.as_number("column")
        return _fetch_cells(dataset, f"SELECT * FROM {select(given.rows, columns)}", self.by)


def _code_among(
    dataset: Dataset, variables: list[Variable], cells: list[tuple[str, ...]], name: str
) -> str:
    """SQL for a row's place from 1 among some cells, whose values are given as text."""
    types = {f"key{j}": _shared_type(variable) for j, variable in enumerate(variables)}
    keys = {k: f"CAST({v.sql} AS {types[k]})" for k, v in zip(types, variables, strict=True)}
    if list(types.values()) == ["VARCHAR"] and len(cells) <= MOST_LISTED:
        return f"list_position({array(string(text) for [text] in cells)}, {keys['key0']})"
    frame = pl.DataFrame(cells, dict.fromkeys(types, pl.String), orient="row")
    given = dataset.session.attach("given", frame.with_row_index("place"))
    table = dataset.session.store("classes", render("listed_classes", given=given, types=types))
    return _join(dataset, table, keys, name)


def _fetch_cells(dataset: Dataset, sql: str, texts: Sequence[str]) -> list[tuple[Any, ...]]:
    cells = dataset.session.fetch(f"{sql} LIMIT {MAX_CELLS + 1}").rows()
    if len(cells) > MAX_CELLS:
        raise DesignError(
            f"{' × '.join(texts)} has over {MAX_CELLS:,} categories, which is the limit. "
            "Group its values."
        )
    return cells


def _shared_type(variable: Variable) -> str:
    kind = variable.type.kind
    return {Kind.TEXT: "VARCHAR", Kind.BOOLEAN: "INTEGER"}.get(kind, variable.type.sql)


def _as_text(variable: Variable, value: object) -> str:
    """As the engine reads it. What cannot equal a value of the variable stays unreadable."""
    kind = variable.type.kind
    if label := label_of(value, variable.type, variable.traits):
        return label
    if not kind.is_number:
        return str(int(value) if isinstance(value, float) and value.is_integer() else value)
    number = as_decimal(str(value))
    whole = number is not None and number.is_finite() and number == number.to_integral_value()
    if number is None or (kind in (Kind.INTEGER, Kind.BOOLEAN) and not whole):
        return f"not {value}"
    return str(int(number)) if whole else str(number.normalize())
