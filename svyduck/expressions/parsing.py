"""Reads one scalar SQL expression, and refuses anything else."""

from itertools import pairwise

from sqlglot import Dialect, TokenType, exp
from sqlglot.errors import ErrorLevel, ParseError, SqlglotError

from svyduck.errors import ExpressionError
from svyduck.expressions.limits import check_chains, check_length, check_nesting, deep_recursion

_DUCKDB = Dialect.get_or_raise("duckdb")
# The parser gives power(-x, 2) and -x ^ 2 the same tree, so calls are renamed while it runs.
_POWER_CALL = "svyduck_power"
_VOLATILE = frozenset(
    {"random", "rand", "uuid", "uuidv4", "uuidv7", "gen_random_uuid", "nextval", "currval"}
    | {"setval", "setseed", "sleep_ms", "write_log"}
)
_NOT_SCALAR: dict[type[exp.Expr], str] = {
    exp.Query: "a query",
    exp.Table: "a table",
    exp.Window: "a window function",
    exp.Alias: "two expressions with no operator between them",
    exp.Tuple: "a list of expressions",
    exp.Columns: "a set of columns",
    exp.PositionalColumn: "a column position",
    exp.Placeholder: "a parameter",
    exp.Parameter: "a parameter",
    exp.Explode: "a table function",
    exp.Unnest: "a table function",
    exp.DDL: "a statement",
    exp.DML: "a statement",
    exp.Drop: "a statement",
    exp.Command: "a statement",
}


@deep_recursion()
def parse(text: str, *, allows_over: bool = False) -> exp.Expr:
    """The expression's tree, with log(x) the natural logarithm and -x ^ 2 as -(x ^ 2)."""
    tree = _parse_one(text)
    check_chains(tree, text)
    for node in tree.walk():
        if not (allows_over and is_over_all(node)):
            _refuse_unless_scalar(node, text)
    root = exp.Paren(this=tree)
    for node in reversed(list(tree.dfs())):
        if isinstance(node, exp.Log) and node.expression is None:
            node.replace(exp.Ln(this=node.this))
        elif isinstance(node, exp.Pow) and isinstance(node.this, exp.Neg):
            node.replace(exp.Neg(this=exp.Pow(this=node.this.this, expression=node.expression)))
        elif isinstance(node, exp.Anonymous) and node.name == _POWER_CALL:
            if len(node.expressions) != 2:
                raise ExpressionError(f"In {text!r}, power() needs a base and an exponent.")
            node.replace(exp.Pow(this=node.expressions[0], expression=node.expressions[1]))
    parsed: exp.Expr = root.this.pop()
    return parsed


@deep_recursion()
def to_sql(tree: exp.Expr) -> str:
    try:
        return tree.sql(_DUCKDB, comments=False, unsupported_level=ErrorLevel.RAISE)
    except SqlglotError as error:
        raise ExpressionError(f"{tree.sql()!r} cannot be written for DuckDB: {error}") from None


def is_over_all(node: exp.Expr) -> bool:
    """Whether it ends in an empty OVER ()."""
    given = {name for name, value in node.args.items() if value}
    return isinstance(node, exp.Window) and given <= {"this", "over"}


def not_scalar(text: str, culprit: str) -> ExpressionError:
    return ExpressionError(
        f"{text!r} is not one scalar SQL expression: it has {culprit}. "
        "Compute anything more in sd.query(...), and name the resulting column here."
    )


def _parse_one(text: str) -> exp.Expr:
    try:
        check_length(text)
        check_nesting(tokens := _DUCKDB.tokenize(text), text)
        for token, following in pairwise(tokens):
            is_call = following.token_type == TokenType.L_PAREN
            if is_call and token.token_type == TokenType.VAR:
                if token.text.lower() in _VOLATILE:
                    raise ExpressionError(
                        f"{text!r} calls {token.text}(), which differs each time it is read. "
                        "Store its values in a column first."
                    )
                if token.text.lower() in ("pow", "power"):
                    token.text = _POWER_CALL
        if any(token.token_type == TokenType.SEMICOLON for token in tokens):
            raise not_scalar(text, "a semicolon")
        trees = _DUCKDB.parser().parse_into(exp.Condition, tokens, text) if tokens else []
    except (SqlglotError, RecursionError) as error:
        details = error.errors if isinstance(error, ParseError) else []
        near = f" near {details[0]['highlight']!r}" if details else ""
        raise ExpressionError(
            f"{text!r} is neither a column nor one scalar SQL expression: it cannot be read{near}. "
            "Put double quotes round an odd column name and single quotes round text."
        ) from None
    if not trees or trees[0] is None:
        raise ExpressionError(f"{text!r} is empty. Give a column or a SQL expression.")
    return trees[0]


def _refuse_unless_scalar(node: exp.Expr, text: str) -> None:
    for kind, culprit in _NOT_SCALAR.items():
        # (a, b) IN ((1, 2)) is a scalar although it holds tuples.
        if isinstance(node, kind) and not (kind is exp.Tuple and node.parent):
            raise not_scalar(text, culprit)
    if isinstance(node, exp.Star) and not isinstance(node.parent, exp.Count):
        raise not_scalar(text, "a set of columns")
