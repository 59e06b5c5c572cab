"""Writes a bound DuckDB plan as one Spark query. Columns are known by place: c0, c1, ..."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

from svyduck.engines.spark.expressions import COMPARISONS, ROW_ID, expression, ordering
from svyduck.engines.spark.values import Json, constant, untranslatable

_JOINS = {"INNER": "INNER", "LEFT": "LEFT", "RIGHT": "RIGHT", "OUTER": "FULL", "FULL": "FULL"}
_JOINS |= {"SEMI": "LEFT SEMI", "ANTI": "LEFT ANTI"}
_KEEP_RIGHT = ("RIGHT", "OUTER", "FULL")
# Up to here one task is faster than the jobs that would spread a table's rows and gather them.
FEW_ROWS = 200_000


@dataclass(frozen=True)
class Query:
    """A Spark SELECT, and what is known of its result."""

    sql: str
    width: int
    small: bool = False
    """Whether it comes from small tables only, so that it is in one partition."""

    def columns(self, table: str = "") -> list[str]:
        return [f"{table}c{j}" for j in range(self.width)]


def translate(node: Json, small: Collection[str | int]) -> Query:
    """`small` names the tables, and numbers the WITH queries, that are in one partition."""
    kind = node["type"].removeprefix("LOGICAL_")
    if kind not in _OPERATORS:
        what = (
            "A subquery inside an expression"
            if "DELIM" in kind or "DEPENDENT" in kind
            else kind.replace("_", " ")
        )
        raise untranslatable(what)
    children: list[Query] = []
    for child in node.get("children", []):
        children.append(translate(child, small))
        if kind == "MATERIALIZED_CTE" and children[0].small:
            small = {*small, node["table_index"]}
    query = _OPERATORS[kind](node, *children)
    if not children:
        table = node.get("cte_index", (node.get("function_data") or {}).get("table"))
        return replace(query, small=query.small or table in small)
    return query if children[1:] else replace(query, small=children[0].small)


def _gathered(query: Query) -> Query:
    return Query(f"SELECT /*+ COALESCE(1) */ * FROM ({query.sql})", query.width, small=True)


def _select(values: Sequence[str], rest: str = "") -> Query:
    """With no columns it still has rows, so it gets one that nothing refers to."""
    named = [sql if sql == f"c{j}" else f"{sql} AS c{j}" for j, sql in enumerate(values)]
    return Query(f"SELECT {', '.join(named) or '1 AS blank'}\n{rest}".strip(), len(values))


def _over(child: Query, values: Sequence[str], rest: str = "") -> Query:
    if not rest and values == child.columns():
        return child
    return _select(values, f"FROM ({child.sql}) {rest}")


def _each(node: Json, key: str, child: Query) -> list[str]:
    columns = child.columns()
    return [expression(part, columns) for part in node.get(key, [])]


def _get(node: Json, *children: Query) -> Query:
    name, places = node["qname"]["path"][-1], [column["index"] for column in node["column_indexes"]]
    if name == "seq_scan":
        values = [f"c{j}" if j < len(node["names"]) else ROW_ID for j in places]
        return _select(values, f"FROM {node['function_data']['table']}")
    if name != "range" or children or node["source_ordinality"] != "WITHOUT_ORDINALITY":
        raise untranslatable(f"The table function {name}()")
    ends = ", ".join(constant(column, column["type"]) for column in node["parameters"])
    numbers = _select(["id"] * len(places), f"FROM range({ends})")
    few = all(abs(column.get("value") or 0) <= FEW_ROWS for column in node["parameters"])
    return _gathered(numbers) if few else numbers


def _aggregate(node: Json, child: Query) -> Query:
    asked = node.get("grouping_functions") or []
    if any(len(places) != 1 for places in asked):
        raise untranslatable("GROUPING() of several columns")
    # Spark would take a constant for a column's number, so the keys become columns first.
    keys = _each(node, "groups", child)
    keyed, sums = _over(child, [*child.columns(), *keys]), _each(node, "expressions", child)
    keys, sets = keyed.columns()[child.width :], node.get("grouping_sets") or []
    grouping = f"GROUP BY {', '.join(keys)}" if keys else ""
    if sets[1:] or asked:
        listed = (f"({', '.join(keys[k] for k in listed)})" for listed in sets)
        grouping = f"GROUP BY GROUPING SETS ({', '.join(listed)})"
    flags = [f"CAST(grouping({keys[place]}) AS BIGINT)" for [place] in asked]
    return _select([*keys, *sums, *flags] or ["count(*)"], f"FROM ({keyed.sql}) {grouping}")


def _join(node: Json, left: Query, right: Query) -> Query:
    kind = node.get("join_type", "INNER")
    if kind not in _JOINS:
        raise untranslatable("A subquery inside an expression")
    a, b = left.columns("a."), right.columns("b.")
    tests = [expression(node["condition"], a + b)] if node.get("condition") else []
    for comparison in node.get("conditions", []):
        if comparison["comparison"] == "INVALID":
            tests.append(expression(comparison["left"], a + b))
        else:
            sign = COMPARISONS[comparison["comparison"]]
            tests.append(
                f"({expression(comparison['left'], a)} {sign} {expression(comparison['right'], b)})"
            )
    joined = f"({left.sql}) AS a\n{_JOINS[kind]} JOIN ({right.sql}) AS b"
    values = a if kind in ("SEMI", "ANTI") else a + b
    query = _select(values, f"FROM {joined} ON {' AND '.join(tests) or 'TRUE'}")
    if not tests or not (left.small or right.small):  # a product of small tables may be large
        return query
    if left.small and right.small:  # left alone Spark would broadcast one, which is a job
        return _gathered(_hinted(query, "SHUFFLE_HASH(b)"))
    # Spark overestimates what comes out of a join, and would shuffle the large side.
    return _hinted(query, "BROADCAST(b)") if right.small and kind not in _KEEP_RIGHT else query


def _hinted(query: Query, hint: str) -> Query:
    return replace(query, sql=query.sql.replace("SELECT", f"SELECT /*+ {hint} */", 1))


def _unnest(node: Json, child: Query) -> Query:
    lists = [expression(unnested["child"], child.columns()) for unnested in node["expressions"]]
    names = [f"item{j}" for j in range(len(lists))]
    view = f"LATERAL VIEW inline(arrays_zip({', '.join(lists)})) AS {', '.join(names)}"
    return _over(child, [*child.columns(), *names], view)


def _distinct(node: Json, child: Query) -> Query:
    if node["distinct_type"] != "DISTINCT":
        raise untranslatable("DISTINCT ON")
    return Query(f"SELECT DISTINCT * FROM ({child.sql})", child.width)


def _limit(node: Json, child: Query) -> Query:
    if (node["limit_val"]["type"], node["offset_val"]["type"]) != ("CONSTANT_VALUE", "UNSET"):
        raise untranslatable("OFFSET, or a LIMIT that is not a number,")
    return _over(child, child.columns(), f"LIMIT {node['limit_val']['constant_integer']}")


def _set(word: str) -> Callable[..., Query]:
    def combined(node: Json, *parts: Query) -> Query:
        between = f"\n{word}{' ALL' * bool(node.get('setop_all'))}\n"
        query = Query(between.join(f"({part.sql})" for part in parts), parts[0].width)
        return _gathered(query) if all(part.small for part in parts) else query

    return combined


def numbers_as_they_come(sql: str) -> bool:
    """Whether running it twice might number the rows differently."""
    return ROW_ID in sql or "ORDER BY TRUE" in sql


def _with(node: Json, named: Query, body: Query) -> Query:
    """Spark runs it once for each use anyway, and may miss a cached table whose plan has a WITH."""
    if numbers_as_they_come(named.sql):
        raise untranslatable("A row number with no ORDER BY")
    return replace(body, sql=body.sql.replace(_use(node["table_index"]), named.sql))


def _use(index: int) -> str:
    return f"\0{index}\0"  # text never reaches a statement with a NUL in it


def _values(node: Json, _: Query) -> Query:
    rows = [_select([expression(cell, []) for cell in row]) for row in node["expressions"]]
    return _gathered(_set("UNION")({"setop_all": True}, *rows))


_OPERATORS: dict[str, Callable[..., Query]] = {
    "GET": _get,
    "DUMMY_SCAN": lambda node: _gathered(_select(["1"])),
    "EXPRESSION_GET": _values,
    "PROJECTION": lambda node, child: _over(child, _each(node, "expressions", child)),
    "WINDOW": lambda node, child: _over(child, child.columns() + _each(node, "expressions", child)),
    "FILTER": lambda node, child: _over(
        child,
        child.columns(),
        "WHERE " + (" AND ".join(_each(node, "expressions", child)) or "TRUE"),
    ),
    "ORDER_BY": lambda node, child: _over(
        child, child.columns(), f"ORDER BY {ordering(node['orders'], child.columns())}"
    ),
    "AGGREGATE_AND_GROUP_BY": _aggregate,
    **dict.fromkeys(("COMPARISON_JOIN", "ANY_JOIN", "CROSS_PRODUCT"), _join),
    "UNNEST": _unnest,
    "DISTINCT": _distinct,
    "LIMIT": _limit,
    **{word: _set(word) for word in ("UNION", "EXCEPT", "INTERSECT")},
    "MATERIALIZED_CTE": _with,
    "CTE_REF": lambda node: Query(_use(node["cte_index"]), len(node["chunk_types"])),
}
