"""Resolves users' text against a source's columns, giving SQL that is safe to run."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum

from sqlglot import exp

from svyduck.errors import ExpressionError, SourceError, suggestion
from svyduck.expressions.limits import deep_recursion
from svyduck.expressions.parsing import not_scalar, parse, to_sql
from svyduck.expressions.quoting import identifier, without_nan


class Kind(Enum):
    BOOLEAN = "boolean"
    INTEGER = "integer"
    DECIMAL = "decimal"
    FLOAT = "floating-point"
    TEXT = "text"
    TIME = "a date or time"
    OTHER = "not a plain value"

    @property
    def is_number(self) -> bool:
        return self in (Kind.BOOLEAN, Kind.INTEGER, Kind.DECIMAL, Kind.FLOAT)


@dataclass(frozen=True)
class SqlType:
    sql: str
    kind: Kind


TEXT_TYPE = SqlType("VARCHAR", Kind.TEXT)


@dataclass(frozen=True)
class Traits:
    """What reading a file showed about a column."""

    numerals: bool = False
    """It is whole numbers kept as text for their leading zeros, and may be used as either."""
    remark: str = ""
    """Why it is text, for someone who takes it for a number."""
    fault: str = ""
    """Why it cannot be used."""
    caution: str = ""


PLAIN = Traits()


@dataclass(frozen=True)
class Column:
    """A source's column. The engine renames one that differs from another only by case."""

    engine_name: str
    type: SqlType
    traits: Traits = PLAIN


@dataclass(frozen=True)
class Compiled:
    sql: str
    columns: tuple[Column, ...]
    is_column: bool = False


_ARITHMETIC = (exp.Add, exp.Sub, exp.Mul, exp.Div, exp.Neg, exp.Pow)
_MAKES_NAN = (exp.Div, exp.Pow, exp.Ln, exp.Log, exp.Sqrt, exp.Acos, exp.Asin)
_PASSES_NAN = (*_ARITHMETIC, *_MAKES_NAN, exp.Paren, exp.Exp, exp.Abs)
_WANTS_NUMBERS = (*_ARITHMETIC, *_MAKES_NAN, exp.Exp, exp.Abs)
_CONDITIONS = (exp.Predicate, exp.Connector, exp.Not, exp.Boolean)
_NUMERIC_ONLY = (*_WANTS_NUMBERS, exp.Mod, exp.IntDiv, exp.Round, exp.Floor, exp.Ceil)
_ORDERINGS = (exp.GT, exp.GTE, exp.LT, exp.LTE, exp.Between, exp.Greatest, exp.Least)
_EITHER = (exp.EQ, exp.NEQ, exp.In, exp.Coalesce, exp.Nullif)
_NARROW_INTEGERS = {"TINYINT", "SMALLINT", "INTEGER", "UTINYINT", "USMALLINT", "UINTEGER"}


@dataclass(frozen=True)
class Scope:
    columns: Mapping[str, Column]

    def find(self, name: str) -> Column | None:
        if name in self.columns:
            return self.columns[name]
        matches = [known for known in self.columns if known.casefold() == name.casefold()]
        if matches:
            # A query's second column of the same name arrives as name_1.
            matches += [known for known in self.columns if re.fullmatch(_renamed(name), known)]
        if len(matches) > 1:
            raise ExpressionError(
                f"{name!r} could be {' or '.join(map(repr, matches))}. Use the exact name."
            )
        return self.columns[matches[0]] if matches else None

    def require(self, name: str, within: str = "") -> Column:
        if column := self.find(name):
            return column
        context = f" (in {within!r})" if within and within != name else ""
        as_value = re.search(rf"(=|<>)\s*{re.escape(name)}(?!\w)", within) or f'"{name}"' in within
        quotes = " Text takes single quotes." if as_value else ""
        raise ExpressionError(
            f"There is no column {name!r}{context}. {suggestion(name, self.columns)}{quotes}"
        )

    def compile(self, text: str, *, exact: bool = False) -> Compiled:
        """SQL for a column or scalar expression, in which NaN is NULL.

        Products are formed as DOUBLE so that they cannot overflow, unless `exact` asks for
        integers to stay whole, as keys and categories must.
        """
        if column := self.find(text):
            return Compiled(_read(column), (column,), is_column=True)
        return self.compile_tree(parse(text), text, exact=exact)

    @deep_recursion()
    def compile_tree(self, tree: exp.Expr, text: str, *, exact: bool = False) -> Compiled:
        if aggregate := tree.find(exp.AggFunc):
            raise not_scalar(text, f"the aggregate {to_sql(aggregate)}")
        root = exp.Paren(this=tree.unnest().copy())
        is_column = isinstance(root.this, exp.Column) and not root.this.table
        used: list[Column] = []
        for node in reversed(list(root.this.dfs())):
            if isinstance(node, exp.Column):
                column, fields = self._resolve(node, text)
                used.append(column)
                sql, sql_type = _read(column), column.type
                if column.traits.numerals and _used_as_number(node):
                    sql, sql_type = f"CAST({sql} AS BIGINT)", SqlType("BIGINT", Kind.INTEGER)
                sql = _widen(sql, sql_type, node, exact) + fields
                node.replace(exp.Var(this=sql))
            elif isinstance(node, _CONDITIONS) and isinstance(_user(node), _WANTS_NUMBERS):
                node.replace(exp.Var(this=f"CAST({to_sql(node)} AS INTEGER)"))
        for node in reversed(list(root.this.dfs())):
            ends_arithmetic = node.parent is not root and not isinstance(node.parent, _PASSES_NAN)
            if ends_arithmetic and _may_be_nan(node):
                node.replace(exp.Var(this=without_nan(to_sql(node))))
        is_atom = isinstance(root.this, exp.Var)
        return Compiled(to_sql(root.this if is_atom else root), tuple(used), is_column)

    def _resolve(self, node: exp.Column, text: str) -> tuple[Column, str]:
        """The column that a dotted name means, and the struct fields after it."""
        parts = [part.name for part in node.parts]
        whole = ".".join(parts)
        first = self.find(parts[0]) if len(parts) > 1 and not self.find(whole) else None
        if first and first.type.kind is Kind.OTHER:
            return first, "".join(f".{identifier(field)}" for field in parts[1:])
        return self.require(whole, text), ""


def _renamed(name: str) -> str:
    return re.escape(name) + r"_\d"


def _read(column: Column) -> str:
    if column.traits.fault:
        raise SourceError(column.traits.fault)
    if column.traits.caution:
        warnings.warn(column.traits.caution, stacklevel=1)
    name = identifier(column.engine_name)
    return without_nan(name) if column.type.kind is Kind.FLOAT else name


def _user(node: exp.Expr) -> exp.Expr | None:
    """The operator or function that takes this node's value."""
    parent = node.parent
    while isinstance(parent, exp.Paren):
        parent = parent.parent
    return parent


def _used_as_number(node: exp.Expr) -> bool:
    user = _user(node)
    if user is None or isinstance(user, _NUMERIC_ONLY):
        return user is not None
    literals = [one for part in user.iter_expressions() for one in part.find_all(exp.Literal)]
    if isinstance(user, _ORDERINGS):
        return not any(literal.is_string for literal in literals)
    return (
        isinstance(user, _EITHER) and bool(literals) and not any(one.is_string for one in literals)
    )


def _widen(sql: str, source_type: SqlType, node: exp.Expr, exact: bool) -> str:
    user = _user(node)
    if not source_type.kind.is_number or not isinstance(user, _WANTS_NUMBERS):
        return sql
    outer: exp.Expr | None = user
    while isinstance(outer, _WANTS_NUMBERS):
        outer = _user(outer)
    if source_type.sql == "FLOAT" or (isinstance(user, exp.Mul) and outer is None and not exact):
        return f"CAST({sql} AS DOUBLE)"
    if source_type.kind is Kind.BOOLEAN or source_type.sql in _NARROW_INTEGERS:
        return f"CAST({sql} AS BIGINT)"
    return sql


def _may_be_nan(node: exp.Expr) -> bool:
    if isinstance(node, _MAKES_NAN):
        return True
    return isinstance(node, _PASSES_NAN) and any(map(_may_be_nan, node.iter_expressions()))
