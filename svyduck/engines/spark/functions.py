"""DuckDB's functions as Spark SQL with the same meaning. Any other is refused."""

from collections.abc import Sequence

from svyduck.engines.spark.values import (
    INFINITY,
    NAN,
    Json,
    fail,
    is_float,
    is_numeric,
    text,
    type_name,
    untranslatable,
)
from svyduck.engines.templates import ANY_HASH

_SAME = {
    *("exp", "sqrt", "cbrt", "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh"),
    *("tanh", "asinh", "acosh", "atanh", "degrees", "radians", "pi", "abs", "lower"),
    *("upper", "replace", "repeat", "lpad", "rpad", "concat_ws", "md5", "chr", "ascii", "instr"),
    *("year", "month", "day", "quarter", "hour", "minute", "dayofyear", "make_date", "bit_count"),
}
# Spark gives NULL where DuckDB gives an infinity or NaN.
_LOG = (
    f"CASE WHEN {{0}} > 0 THEN LOG({{0}}) WHEN {{0}} = 0 THEN -{INFINITY} "
    f"WHEN {{0}} < 0 THEN {NAN} END"
)
# Java's 1 ^ NaN is NaN, where C's is 1.
_POWER = "CASE WHEN {0} = 1 AND {1} IS NOT NULL THEN 1D ELSE power({0}, {1}) END"
_TEMPLATES = {
    **{name: _LOG.replace("LOG", name) for name in ("ln", "log2", "log10")},
    **dict.fromkeys(("pow", "power", "^", "**"), _POWER),
    **dict.fromkeys(
        ("array_extract", "list_extract"), "try_element_at({0}, nullif(CAST({1} AS INTEGER), 0))"
    ),
    **dict.fromkeys(("length", "len"), "length({0})"),
    "log": _LOG.replace("LOG", "log10"),
    "isfinite": f"(abs({{0}}) < {INFINITY})",
    "isnan": "CASE WHEN {0} IS NOT NULL THEN isnan({0}) END",  # Spark's is false for NULL
    "isinf": f"(abs({{0}}) = {INFINITY})",
    "sign": "signum(nanvl(CAST({0} AS DOUBLE), 0D))",
    "list_position": "CASE WHEN {1} IS NOT NULL THEN nullif(array_position({0}, {1}), 0) END",
    "||": "concat({0}, {1})",
    "&": "(CAST({0} AS BIGINT) & CAST({1} AS BIGINT))",  # an unsigned number is a DECIMAL here
    "~~": "({0} LIKE replace({1}, chr(92), repeat(chr(92), 2)))",
    "!~~": "({0} NOT LIKE replace({1}, chr(92), repeat(chr(92), 2)))",
    "~~*": "({0} ILIKE replace({1}, chr(92), repeat(chr(92), 2)))",
    "starts_with": "startswith({0}, {1})",
    "ends_with": "endswith({0}, {1})",
    "contains": "contains({0}, {1})",
    "strpos": "instr({0}, {1})",
    "left": "left({0}, CAST(if({1} < 0, length({0}) + {1}, {1}) AS INTEGER))",
    "right": "right({0}, CAST(if({1} < 0, length({0}) + {1}, {1}) AS INTEGER))",
    "enum_code": "{0}",
    "error": "raise_error({0})",
}
_ON_TEXT = {"length", "len", "contains", "||"}
_AGGREGATES = {name: name for name in ("sum", "avg", "min", "max", "count", "count_if")}
_AGGREGATES |= {name: name for name in ("bool_or", "bool_and", "var_pop", "var_samp")}
_AGGREGATES |= {"fsum": "sum", "arg_min": "min_by", "arg_max": "max_by", "mean": "avg"}


def function(name: str, arguments: Sequence[str], kinds: Sequence[Json], result: Json) -> str:
    sql = _function(name, arguments, kinds, result)
    # Spark's own types for whole numbers and decimals may differ, and would spread.
    settled = not is_numeric(result) or (result["id"] == "DOUBLE" and name != "//")
    return sql if settled else f"CAST({sql} AS {type_name(result)})"


def _function(name: str, arguments: Sequence[str], kinds: Sequence[Json], result: Json) -> str:
    listed, count = ", ".join(arguments), len(arguments)
    if name in ("+", "-", "*", "/", "//", "%"):
        return _arithmetic(name, arguments, kinds, result)
    if name in ("floor", "ceil", "ceiling", "round", "trunc"):
        return _rounded(name, arguments, kinds[0])
    if name in ("least", "greatest"):
        return f"{name}({listed})" if count > 1 else listed
    if name == "log" and count == 2:
        base, value = (_TEMPLATES["log"].format(argument) for argument in arguments)
        return _arithmetic("/", [value, base], kinds, result)
    if name == "list_value":
        return f"array({listed})"
    if name == "concat" and result["id"] == "VARCHAR":
        return f"concat_ws('', {listed})"
    if name in ("trim", "ltrim", "rtrim") and count == 1:
        side = {"trim": "BOTH", "ltrim": "LEADING", "rtrim": "TRAILING"}[name]
        return f"trim({side} {text(_SPACES)} FROM {listed})"
    if name in ("substr", "substring"):
        start, length = arguments[1], arguments[2] if count > 2 else "2147483647"
        plain = f"substr({arguments[0]}, CAST({start} AS INTEGER), CAST({length} AS INTEGER))"
        error = fail("On Spark, substr needs a start of 1 or more and a length of 0 or more")
        return f"CASE WHEN {start} < 1 OR {length} < 0 THEN {error} ELSE {plain} END"
    if name == "range" and count < 3:
        first, last = ["CAST(0 AS BIGINT)", *arguments][-2:]
        return (
            f"array_remove(sequence({first}, greatest({first}, {last})), greatest({first}, {last}))"
        )
    if name == "hash" and arguments[-1] == ANY_HASH:
        with_gaps = [f"{argument}, isnull({argument})" for argument in arguments[:-1]]
        return f"xxhash64({', '.join(with_gaps)})"
    if name in _SAME:
        return f"{name}({listed})"
    template = _TEMPLATES.get(name, "")
    fits = f"{{{count - 1}}}" in template and (name not in _ON_TEXT or kinds[0]["id"] == "VARCHAR")
    if not fits or (name == "array_extract" and kinds[0]["id"] != "LIST"):
        raise untranslatable(f"The function {name}()")
    return template.format(*arguments)


_SPACES = " \xa0\u1680\u202f\u205f\u3000" + "".join(map(chr, range(0x2000, 0x200B)))


def _arithmetic(name: str, arguments: Sequence[str], kinds: Sequence[Json], result: Json) -> str:
    if len(arguments) == 1:
        return f"({name} {arguments[0]})"
    a, b = arguments
    if name == "-" and [kind["id"] for kind in kinds] == ["DATE", "DATE"]:
        return f"datediff({a}, {b})"
    if not all(is_numeric(kind) or kind["id"] == "DATE" for kind in kinds):
        raise untranslatable(f"The operator {name} on times")
    if name == "/":  # by zero, Spark raises or gives NULL
        return f"CASE WHEN {b} = 0 THEN {a} * power({b}, -1) ELSE {a} / {b} END"
    if name == "%" and is_float(result):
        return f"CASE WHEN {b} = 0 THEN {a} * {NAN} ELSE {a} % {b} END"
    if name in ("//", "%"):
        operator = "%" if name == "%" else "/" if is_float(result) else "div"
        guard = f"WHEN {a} IS NULL THEN NULL WHEN {b} = 0 THEN {fail('Division by zero')}"
        return (
            f"({a} {operator} {b})"
            if _is_plain_divisor(b)
            else f"CASE {guard} ELSE {a} {operator} {b} END"
        )
    return f"({a} {name} {b})"


def _is_plain_divisor(sql: str) -> bool:
    return sql.isdigit() and int(sql) > 0


def _rounded(name: str, arguments: Sequence[str], kind: Json) -> str:
    value, *digits = arguments
    if digits and (name != "round" or not (is_float(kind) or digits[0].isdigit())):
        raise untranslatable(f"This use of {name}()")
    if not is_float(kind):
        toward_zero = f"CASE WHEN {value} < 0 THEN ceil({value}) ELSE floor({value}) END"
        return toward_zero if name == "trunc" else f"{name}({', '.join(arguments)})"
    if digits:  # DuckDB rounds the scaled double, and Spark the decimal that it prints as
        up, down = (f"power(10, greatest({sign}{digits[0]}, 0))" for sign in ("", "- "))
        return f"({_rounded(name, [f'({value} * {up} / {down})'], kind)} * {down} / {up})"
    whole = f"CAST({value} AS BIGINT)" if name == "trunc" else f"{name}({value})"
    return f"CASE WHEN abs({value}) < 4.6e15 THEN CAST({whole} AS DOUBLE) ELSE {value} END"


def aggregate(name: str, arguments: Sequence[str], distinct: bool) -> str:
    if name == "count_star":
        return "count(*)"
    if name == "any_value":
        return f"any_value({arguments[0]}, true)"
    if name not in _AGGREGATES:
        raise untranslatable(f"The aggregate {name}()")
    return f"{_AGGREGATES[name]}({'DISTINCT ' * distinct}{', '.join(arguments) or '*'})"
