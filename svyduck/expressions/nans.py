"""Finds where an expression can make NaN, which must be NULL before anything compares it."""

from sqlglot import exp

from svyduck.expressions.quoting import without_nan
from svyduck.expressions.scope import Bulk
from svyduck.expressions.trees import CHOICES, CONDITIONS, parts_of, wrap

# These give one of their operands, each of which is guarded by itself.
_SELECTS = CHOICES | exp.Greatest | exp.Least | exp.Nullif
# These give NaN for NaN, so one guard after them is enough.
_ONLY_PASSES = exp.Paren | exp.Neg | exp.Exp | exp.Abs | exp.Floor | exp.Ceil
_COMBINES = exp.Add | exp.Sub | exp.Mul
_PASSES = _ONLY_PASSES | _COMBINES | exp.Div | exp.Mod | exp.Ln | exp.Log | exp.Sqrt
_PASSES |= exp.Acos | exp.Asin | exp.Sin | exp.Cos | exp.Tan
# A guard evaluates its operand twice, which doubles the work at each level of nesting.
_MOST_DOUBLINGS = 4
_ONCE = f"list_transform([{{}}], lambda svyduck_value: {without_nan('svyduck_value')})[1]"


def needs_guard(node: exp.Expr) -> bool:
    """Supposing that it is floating-point."""
    parent = node.parent
    is_whole_expression = parent is None or parent.parent is None
    if not is_whole_expression and parent is not None and _passes(parent):
        return False
    return _may_be_nan(node)


def guard(node: exp.Expr) -> exp.Expr:
    depth = _guards_within(node) + 1
    template = without_nan("{}") if depth <= _MOST_DOUBLINGS else _ONCE
    if isinstance(node, exp.Bracket | exp.Dot):  # part of a stored value, with its statistics
        template = without_nan("try({})")
    guarded = wrap(node, template)
    guarded.meta["guards"] = depth
    return guarded


def bulk(node: exp.Expr) -> Bulk:
    return Bulk(_reads(node), _guards_within(node))


def _reads(node: exp.Expr) -> int:
    if "inner" not in node.meta and "column" in node.meta:
        return int(node.meta["column"].bulk.reads)
    is_doubled = 0 < node.meta.get("guards", 0) <= _MOST_DOUBLINGS
    return sum(map(_reads, parts_of(node))) * (2 if is_doubled else 1)


def _guards_within(node: exp.Expr) -> int:
    if "guards" in node.meta:
        return int(node.meta["guards"])
    return max(map(_guards_within, parts_of(node)), default=0)


def _passes(node: exp.Expr) -> bool:
    if isinstance(node, exp.Pow):  # NaN ^ 0 and 1 ^ NaN are both 1
        return any(_is_constant_except(part, (0, 1)) for part in node.iter_expressions())
    return isinstance(node, _PASSES)


def _may_be_nan(node: exp.Expr) -> bool:
    if isinstance(node, exp.Var) and "inner" in node.meta:
        return "guards" not in node.meta and _may_be_nan(node.meta["inner"])
    if isinstance(node, exp.Var | exp.Literal | exp.Null | _SELECTS | CONDITIONS):
        return False
    operands = list(node.iter_expressions())
    # It takes two infinities, or one and a zero, for a sum or product to be NaN.
    is_harmless = isinstance(node, _COMBINES) and any(
        _is_constant_except(operand, (0,)) for operand in operands
    )
    is_harmless |= isinstance(node, exp.Div) and _is_constant_except(node.expression, (0,))
    if is_harmless or isinstance(node, _ONLY_PASSES):
        return any(map(_may_be_nan, operands))
    return True


def _is_constant_except(node: exp.Expr, values: tuple[int, ...]) -> bool:
    return node.is_number and node.to_py() not in values
