"""Writes a bound DuckDB expression as Spark SQL."""

from collections.abc import Sequence

from svyduck.engines.spark.functions import aggregate, function
from svyduck.engines.spark.values import Json, cast, constant, is_numeric, type_name, untranslatable

COMPARISONS = {
    "COMPARE_EQUAL": "=",
    "COMPARE_NOTEQUAL": "<>",
    "COMPARE_LESSTHAN": "<",
    "COMPARE_GREATERTHAN": ">",
    "COMPARE_LESSTHANOREQUALTO": "<=",
    "COMPARE_GREATERTHANOREQUALTO": ">=",
    "COMPARE_NOT_DISTINCT_FROM": "IS NOT DISTINCT FROM",
    "COMPARE_DISTINCT_FROM": "IS DISTINCT FROM",
}
_OPERATORS = {
    "OPERATOR_NOT": "(NOT {first})",
    "OPERATOR_IS_NULL": "({first} IS NULL)",
    "OPERATOR_IS_NOT_NULL": "({first} IS NOT NULL)",
    "OPERATOR_COALESCE": "coalesce({every})",
    "COMPARE_IN": "({first} IN ({others}))",
    "COMPARE_NOT_IN": "({first} NOT IN ({others}))",
}
_BOUNDS = {
    "UNBOUNDED_PRECEDING": "UNBOUNDED PRECEDING",
    "UNBOUNDED_FOLLOWING": "UNBOUNDED FOLLOWING",
    "CURRENT_ROW_ROWS": "CURRENT ROW",
    "EXPR_PRECEDING_ROWS": "{} PRECEDING",
    "EXPR_FOLLOWING_ROWS": "{} FOLLOWING",
}
_RANKS = ("ROW_NUMBER", "RANK", "RANK_DENSE", "PERCENT_RANK", "CUME_DIST", "LAG", "LEAD")
ROW_ID = "(monotonically_increasing_id() + 1)"
# Guarding against a zero divisor repeats its operands, so nesting can multiply the text.
_LONGEST = 20_000_000


def type_of(node: Json) -> Json:
    kind: Json = node.get("return_type") or node.get("value", {}).get("type") or {"id": "BOOLEAN"}
    return kind


def expression(node: Json, columns: Sequence[str]) -> str:
    """`columns` is the SQL for each column of the operator's input."""
    sql = _expression(node, columns)
    if len(sql) > _LONGEST:
        raise untranslatable("An expression with so many nested divisions or logarithms")
    return sql


def _expression(node: Json, columns: Sequence[str]) -> str:
    family, kind, children = node["expression_class"], node["type"], node.get("children", [])
    if family == "BOUND_REF":
        return columns[node["index"]]
    if family == "BOUND_CONSTANT":
        return constant(node["value"], type_of(node))
    if family == "BOUND_CASE":
        return _case(node, columns)
    parts = [expression(child, columns) for child in children]
    if family == "BOUND_WINDOW":
        return _window(node, parts, columns)
    if family == "BOUND_AGGREGATE":
        return _aggregate(node, parts, columns)
    if kind == "OPERATOR_CAST":
        lenient = bool(node.get("function_data", {}).get("try_cast"))
        return cast(parts[0], type_of(children[0]), type_of(node), lenient)
    if kind == "OPERATOR_TRY" and children[0]["expression_class"] == "BOUND_REF":
        return parts[0]  # reading a column cannot fail
    if kind in COMPARISONS:
        return f"({parts[0]} {COMPARISONS[kind]} {parts[1]})"
    if family == "BOUND_CONJUNCTION":
        return _balanced(parts, kind.removeprefix("CONJUNCTION_"))
    if kind in _OPERATORS:
        return _OPERATORS[kind].format(
            first=parts[0], others=", ".join(parts[1:]), every=", ".join(parts)
        )
    if kind == "COMPARE_BETWEEN" and all(node.get("function_data", {}).values()):  # inclusive
        return f"({parts[0]} BETWEEN {parts[1]} AND {parts[2]})"
    if kind == "BOUND_FUNCTION":
        return function(
            node["qname"]["path"][-1], parts, list(map(type_of, children)), type_of(node)
        )
    raise untranslatable(kind.replace("_", " ").capitalize())


def _balanced(parts: Sequence[str], word: str) -> str:
    half = len(parts) // 2
    return (
        f"({_balanced(parts[:half], word)} {word} {_balanced(parts[half:], word)})"
        if half
        else parts[0]
    )


def _case(node: Json, columns: Sequence[str]) -> str:
    otherwise, checks = expression(node["else_expr"], columns), node["case_checks"]
    pairs = [
        (expression(c["when_expr"], columns), expression(c["then_expr"], columns)) for c in checks
    ]
    [(test, then), *others] = pairs
    if not others and test.startswith(f"({otherwise} = ") and then.startswith("CAST(NULL AS "):
        return f"nullif({otherwise}, {test[len(otherwise) + 4 : -1]})"
    return f"CASE {' '.join(f'WHEN {a} THEN {b}' for a, b in pairs)} ELSE {otherwise} END"


def ordering(orders: Sequence[Json], columns: Sequence[str]) -> str:
    return ", ".join(
        f"{expression(order['expression'], columns)} "
        f"{'DESC' if order['type'] == 'DESCENDING' else 'ASC'} {order['null_order']}"
        for order in orders
    )


def _as_result(sql: str, node: Json) -> str:
    kind = type_of(node)
    return (
        f"CAST({sql} AS {type_name(kind)})" if is_numeric(kind) and kind["id"] != "DOUBLE" else sql
    )


def _aggregate(node: Json, parts: list[str], columns: Sequence[str]) -> str:
    name, orders = node["qname"]["path"][-1], (node.get("order_bys") or {}).get("orders")
    if name == "list" and orders and orders[0]["type"] != "DESCENDING" and not orders[1:]:
        pair = f"named_struct('k', {expression(orders[0]['expression'], columns)}, 'v', {parts[0]})"
        return f"sort_array(collect_list({pair})).v"
    if orders:
        raise untranslatable(f"ORDER BY inside {name}()")
    sql = aggregate(name, parts, node["aggregate_type"] == "DISTINCT")
    if node.get("filter"):
        sql += f" FILTER (WHERE {expression(node['filter'], columns)})"
    return _as_result(sql, node)


def _window(node: Json, parts: list[str], columns: Sequence[str]) -> str:
    kind, start, end = node["type"].removeprefix("WINDOW_"), node["start"], node["end"]
    if kind == "ROW_NUMBER" and start == "CURRENT_ROW_ROWS":  # templates.ROW_ID
        return ROW_ID
    odd = ("filters", "ignore_nulls", "distinct", "arg_orders")
    if (
        kind not in (*_RANKS, "AGGREGATE")
        or any(map(node.get, odd))
        or node["exclude_clause"] != "NO_OTHER"
    ):
        raise untranslatable(f"This window function ({kind.lower()})")
    partitions = ", ".join(
        expression(partition, columns) for partition in node.get("partitions", [])
    )
    order = ordering(node.get("orders", []), columns)
    over = [f"PARTITION BY {partitions}"] if partitions else []
    if kind != "AGGREGATE":
        name = "dense_rank" if kind == "RANK_DENSE" else kind.lower()
        parts[1:2] = [f"CAST({offset} AS INTEGER)" for offset in parts[1:2]]
        sql, over = f"{name}({', '.join(parts)})", [*over, f"ORDER BY {order or 'TRUE'}"]
        return _as_result(f"{sql} OVER ({' '.join(over)})", node)
    over += [f"ORDER BY {order}"] if order else []
    if start == end == "CURRENT_ROW_RANGE":
        over.append("RANGE BETWEEN CURRENT ROW AND CURRENT ROW")
    elif (start, end) != ("UNBOUNDED_PRECEDING", "CURRENT_ROW_RANGE"):
        if start not in _BOUNDS or end not in _BOUNDS:
            raise untranslatable("A window with a RANGE or GROUPS frame")
        first, last = (
            _BOUNDS[node[side]].format(
                node.get(f"{side}_expr")
                and f"CAST({expression(node[f'{side}_expr'], columns)} AS INTEGER)"
            )
            for side in ("start", "end")
        )
        over.append(f"ROWS BETWEEN {first} AND {last}")
    sql = aggregate(node["qname"]["path"][-1], parts, False)
    return _as_result(f"{sql} OVER ({' '.join(over)})", node)
