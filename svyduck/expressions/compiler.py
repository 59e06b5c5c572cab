"""Rewrites a user's expression as SQL that means what a statistician would read in it."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from sqlglot import exp

from svyduck.errors import ExpressionError, SourceError, SvyduckError
from svyduck.expressions import labelled, nans, ordered
from svyduck.expressions.gaps import filled_gaps
from svyduck.expressions.limits import check_written_out, deep_recursion
from svyduck.expressions.parsing import not_scalar, parse, to_sql
from svyduck.expressions.quoting import identifier, stored_without_nan
from svyduck.expressions.scope import TEXT_TYPE, Bulk, Column, Kind, Scope, SqlType
from svyduck.expressions.shorthands import expand_shorthands
from svyduck.expressions.trees import CONDITIONS, ORDERINGS, cast, matched, peers, user_of, wrap

_ARITHMETIC = (exp.Add, exp.Sub, exp.Mul, exp.Div, exp.Neg, exp.Pow)
_WANTS_NUMBERS = (*_ARITHMETIC, exp.Ln, exp.Log, exp.Sqrt, exp.Acos, exp.Asin, exp.Exp, exp.Abs)
_NUMERIC_ONLY = (*_WANTS_NUMBERS, exp.Mod, exp.IntDiv, exp.Round, exp.Floor, exp.Ceil)
_EITHER = (exp.EQ, exp.NEQ, exp.In, exp.Coalesce, exp.Nullif)
_NARROW_INTEGERS = {"TINYINT", "SMALLINT", "INTEGER", "UTINYINT", "USMALLINT", "UINTEGER"}
_BOOLEAN = SqlType("BOOLEAN", Kind.BOOLEAN)
_WHOLE = SqlType("BIGINT", Kind.INTEGER)
_NUMBER = SqlType("DOUBLE", Kind.FLOAT)
_UNKNOWN = SqlType("", Kind.OTHER)

TypeOf = Callable[[str, Sequence[Column]], SqlType]
"""Asks the engine for the type of some SQL in these columns."""


@dataclass(frozen=True)
class Compiled:
    """SQL for a column or scalar expression, in which NaN is NULL."""

    sql: str
    type: SqlType
    inputs: tuple[Column, ...]
    """The source's columns that it reads."""
    column: Column | None = None
    """If it is just a column."""
    fills: tuple[tuple[str, str], ...] = ()
    """As in Column."""
    bulk: Bulk = Bulk()  # noqa: RUF009

    @classmethod
    def of(cls, column: Column) -> "Compiled":
        return cls(_read(column), column.type, column.stored, column, column.fills, column.bulk)


def compile_text(scope: Scope, type_of: TypeOf, text: str, *, exact: bool) -> Compiled:
    """Products are formed as DOUBLE so that they cannot overflow, unless `exact` asks for
    integers to stay whole, as keys and categories must."""
    if column := scope.find(text):
        return Compiled.of(column)
    return compile_tree(scope, type_of, parse(text), text, exact=exact)


@deep_recursion()
def compile_tree(
    scope: Scope, type_of: TypeOf, tree: exp.Expr, text: str, *, exact: bool
) -> Compiled:
    """The same for a part of `text`."""
    if aggregate := tree.find(exp.AggFunc):
        raise not_scalar(text, f"the aggregate {to_sql(aggregate)}")
    tree = expand_shorthands(tree.copy(), text).unnest()
    if isinstance(tree, exp.Column) and not tree.table:
        column, _ = scope.resolve(tree, text)
        return Compiled.of(column)
    return _Rewriter(scope, type_of, text, exact).compile(tree)


class _Rewriter:
    """Works through one expression from its leaves, so that each part is valid when it is typed."""

    def __init__(self, scope: Scope, type_of: TypeOf, text: str, exact: bool) -> None:
        self._scope, self._type_of, self._text, self._exact = scope, type_of, text, exact
        self._columns: list[Column] = []
        self._first_failure: SvyduckError | None = None

    def compile(self, tree: exp.Expr) -> Compiled:
        root = exp.Paren(this=tree.copy())
        for node in reversed(list(root.this.dfs())):
            if isinstance(node, exp.Column):
                node = self._column(node)
            if _is_value(node):
                self._rewrite(node)
        sql, bulk = to_sql(root), nans.bulk(root)
        if any(column.definition for column in self._columns):
            check_written_out(sql, bulk.reads, self._text)
        try:
            sql_type = self._type_of(sql, self._inputs())
        except SvyduckError as error:
            reason = str(self._first_failure or error)
            reason = reason.replace("WHERE clause", "A scalar expression")
            reason = " ".join([reason, *(c.traits.remark for c in self._columns)]).strip()
            raise ExpressionError(f"{self._text!r} cannot be evaluated: {reason}") from None
        fills = dict.fromkeys(fill for column in self._columns for fill in column.fills)
        if filled := filled_gaps(root.this):
            fills[self._text, filled] = None
        return Compiled(sql, sql_type, self._inputs(), fills=tuple(fills), bulk=bulk)

    def _inputs(self) -> tuple[Column, ...]:
        by_name = {read.engine_name: read for column in self._columns for read in column.stored}
        return tuple(by_name.values())

    def _column(self, node: exp.Column) -> exp.Expr:
        column, fields = self._scope.resolve(node, self._text)
        self._columns.append(column)
        sql, sql_type = _read(column) + fields, column.type
        if fields:
            sql_type = self._asked(exp.Var(this=sql))
            sql = stored_without_nan(sql) if sql_type.kind is Kind.FLOAT else sql
        if sql_type.kind is Kind.TEXT and _used_as_number(node, column):
            sql, sql_type = labelled.as_number(sql, sql_type, column.traits) or (sql, sql_type)
        sql_type_used = _widened(sql_type, node, self._exact)
        if sql_type_used != sql_type:
            sql = f"CAST({sql} AS {sql_type_used.sql})"
        variable = exp.Var(this=sql)
        variable.meta.update(type=sql_type_used, column=column)
        if column.bulk.guards:
            variable.meta["guards"] = column.bulk.guards
        node.replace(variable)
        return variable

    def _rewrite(self, node: exp.Expr) -> None:
        if any(column.traits.codes for column in self._columns):
            for operands in (peers(node), matched(node)):
                if any("column" in operand.unnest().meta for operand in operands):
                    types = [self._rough_type(operand) for operand in operands]
                    labelled.match_operands(operands, types, self._text)
        if len(operands := peers(node)) > 1:
            types = [self._rough_type(operand) for operand in operands]
            _booleans_as_numbers(operands, types)
            ordered.keep_order(node, operands, types, self._text)
        if isinstance(node, exp.IntDiv) and self._asked(node).kind is not Kind.INTEGER:
            # Adding zero turns -0.0 into 0.
            node = wrap(node, "(trunc({}) + 0)")
        if isinstance(user_of(node), _NUMERIC_ONLY) and self._is_boolean(node):
            cast(node, "INTEGER")
        elif nans.needs_guard(node) and (sql_type := self._asked(node)).kind is Kind.FLOAT:
            nans.guard(node).meta["type"] = sql_type

    def _is_boolean(self, node: exp.Expr) -> bool:
        return not isinstance(node, exp.Paren) and self._rough_type(node).kind is Kind.BOOLEAN

    def _rough_type(self, node: exp.Expr) -> SqlType:
        """Without asking the engine where possible, at the price of calling any sum a DOUBLE."""
        node = node.unnest()
        if "type" in node.meta:
            known: SqlType = node.meta["type"]
            return known
        if isinstance(node, exp.Null | exp.Tuple):
            return _UNKNOWN
        if isinstance(node, CONDITIONS):
            return _BOOLEAN
        if node.is_string:
            return TEXT_TYPE
        if node.is_int:
            return _WHOLE
        if node.is_number or isinstance(node, _NUMERIC_ONLY):
            return _NUMBER
        return self._asked(node)

    def _asked(self, node: exp.Expr) -> SqlType:
        if self._first_failure is None:
            try:
                return self._type_of(_outline(node), self._inputs())
            except SvyduckError as error:  # it is reported if the whole expression fails too
                self._first_failure = error
        return _UNKNOWN


def _outline(node: exp.Expr) -> str:
    """SQL of the same type, without the guarded parts, which have been typed already."""
    guarded = [(part, part.this) for part in node.find_all(exp.Var) if "guards" in part.meta]
    for part, _ in guarded:
        part.set("this", f"CAST(NULL AS {part.meta['type'].sql})")
    outline = to_sql(node)
    for part, sql in guarded:
        part.set("this", sql)
    return outline


def _is_value(node: exp.Expr) -> bool:
    """Whether the node could be evaluated alone, unlike a type, a named argument or a lambda."""
    if isinstance(node, exp.Kwarg | exp.PropertyEQ | exp.Slice):
        return False
    if isinstance(node, exp.If) and isinstance(node.parent, exp.Case) and node.arg_key == "ifs":
        return False
    if isinstance(node.parent, exp.Dot) and node.arg_key == "expression":
        return False
    is_operation = isinstance(node, exp.Func | exp.Binary | exp.Unary | exp.Bracket | CONDITIONS)
    if not (is_operation or "column" in node.meta):
        return False
    return node.find_ancestor(exp.Lambda, exp.Comprehension) is None


def _read(column: Column) -> str:
    if column.traits.fault:
        raise SourceError(column.traits.fault)
    if column.traits.caution:
        warnings.warn(column.traits.caution, stacklevel=1)
    if column.definition is not None:
        return f"({column.definition})"
    name = identifier(column.engine_name)
    return stored_without_nan(name) if column.type.kind is Kind.FLOAT else name


def _booleans_as_numbers(operands: list[exp.Expr], types: list[SqlType]) -> None:
    """The engine mixes booleans with integers, but not with other numbers."""
    if any(sql_type.kind in (Kind.FLOAT, Kind.DECIMAL) for sql_type in types):
        for operand, sql_type in zip(operands, types, strict=True):
            if sql_type.kind is Kind.BOOLEAN:
                cast(operand, "INTEGER")


def _used_as_number(node: exp.Expr, column: Column) -> bool:
    user = user_of(node)
    if user is None:
        return False
    if isinstance(user, _NUMERIC_ONLY):
        return True
    if column.type.labels:  # where it meets another operand, that one's type decides
        return isinstance(user, exp.Cast) and user.is_type(*exp.DataType.NUMERIC_TYPES)
    literals = [inner for part in user.iter_expressions() for inner in part.find_all(exp.Literal)]
    has_text = any(literal.is_string for literal in literals)
    if isinstance(user, ORDERINGS):
        return not has_text
    return isinstance(user, _EITHER) and bool(literals) and not has_text


def _widened(source_type: SqlType, node: exp.Expr, exact: bool) -> SqlType:
    """A type in which arithmetic on the column neither overflows nor loses digits."""
    user = user_of(node)
    if not source_type.kind.is_number or not isinstance(user, _WANTS_NUMBERS):
        return source_type
    outer: exp.Expr | None = user
    while isinstance(outer, _WANTS_NUMBERS):
        outer = user_of(outer)
    if source_type.sql == "FLOAT" or (isinstance(user, exp.Mul) and outer is None and not exact):
        return _NUMBER
    if source_type.kind is Kind.BOOLEAN or source_type.sql in _NARROW_INTEGERS:
        return _WHOLE
    return source_type
