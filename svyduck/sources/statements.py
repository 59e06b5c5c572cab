"""What a user's SELECT reads and calls, as DuckDB's own parser sees it."""

import json
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import duckdb

from svyduck.engines.duckdb_session import DuckDBSession
from svyduck.engines.session import Session
from svyduck.expressions.limits import deep_recursion
from svyduck.sources.inputs import UNKNOWN, Inputs

Node = dict[str, Any]

ROW_MAKERS = frozenset({"range", "generate_series", "unnest"})
"""Table functions whose rows come from their arguments alone."""
_FILE_READERS = frozenset(
    {"read_csv", "read_csv_auto", "read_parquet", "parquet_scan", "read_text", "read_blob"}
    | {"read_json", "read_json_auto", "read_ndjson", "read_ndjson_auto", "read_xlsx"}
)


@dataclass(frozen=True)
class Catalog:
    """What a connection holds, by lower-case name."""

    tables: Collection[str] = ()
    views: Mapping[str, list[str]] = field(default_factory=dict)
    """The SELECT of each view of that name."""
    inputs: Inputs = field(default_factory=Inputs)
    """Its database files."""

    @classmethod
    def of(cls, session: Session) -> "Catalog":
        if not isinstance(session, DuckDBSession):
            return cls()
        sql = "SELECT lower(view_name), sql FROM duckdb_views() WHERE NOT internal"
        views: dict[str, list[str]] = {}
        for name, definition in session.fetch(sql).rows():
            views.setdefault(name, []).append(_select_of_view(definition or ""))
        tables = session.fetch("SELECT lower(table_name) FROM duckdb_tables()").to_series()
        paths = session.fetch("SELECT path FROM duckdb_databases() WHERE path <> ''").to_series()
        inputs = Inputs.named(paths)
        if session.fetch("SELECT current_setting('file_search_path')").item():
            inputs = Inputs.of_all([inputs, UNKNOWN])
        return cls(set(tables), views, inputs)


def nodes_in(sql: str) -> list[Node] | None:
    """Every part of the statement, or None if the parser cannot show them, as for a PIVOT."""
    with deep_recursion():
        tree = json.loads(_syntax(sql))
        return None if tree["error"] or not tree["statements"] else list(_walk(tree))


def defined_names(nodes: list[Node]) -> set[str]:
    """Those of its WITH clauses."""
    maps = (node["cte_map"]["map"] for node in nodes if "cte_map" in node)
    return {entry["key"].casefold() for entries in maps for entry in entries}


def table_name(node: Node) -> str:
    """With any schema, since the parser takes the name in FROM a.csv for one."""
    parts = (node["catalog_name"], node["schema_name"], node["table_name"])
    return ".".join(part for part in parts if part)


def inputs_of_query(sql: str, sources: Collection[str], catalog: Catalog) -> Inputs:
    """The files that it names, itself or through views. `sources` are accounted for elsewhere."""
    parts, waiting, seen = [catalog.inputs], [sql], set[str]()
    while waiting:
        nodes = nodes_in(statement := waiting.pop())
        seen.add(statement)
        if nodes is None:
            parts += [UNKNOWN, Inputs.named(_quoted_texts(statement))]
            continue
        known = {*map(str.casefold, sources), *defined_names(nodes), *catalog.tables}
        for node in nodes:
            if node.get("type") == "TABLE_FUNCTION":
                parts.append(_inputs_of_function(node["function"]))
            elif node.get("type") == "BASE_TABLE":
                name = node["table_name"].casefold()
                waiting += [view for view in catalog.views.get(name, []) if view not in seen]
                if "." in table_name(node):
                    parts.append(Inputs.named([table_name(node)]))
                elif name not in known and name not in catalog.views:
                    parts.append(UNKNOWN)  # a Python variable, which may stand for files
    return Inputs.of_all(parts)


def _inputs_of_function(call: Node) -> Inputs:
    name = call["function_name"].lower()
    if name in ROW_MAKERS or name == "pandas_scan":
        return Inputs()
    nodes = list(_walk(call["arguments"][:1]))
    literals = [node["literal"] for node in nodes if "literal" in node]
    named = Inputs.named(str(literal.get("text")) for literal in literals)
    is_computed = any(
        node["class"] != "CONSTANT" and node.get("function_name") != "list_value"
        for node in nodes
        if "class" in node
    )
    return Inputs.of_all([named, UNKNOWN]) if is_computed or name not in _FILE_READERS else named


@lru_cache(maxsize=256)
def divides_fractions(sql: str) -> bool:
    """Whether it may use // on anything but integers, where DuckDB does not round.

    The operator & takes integers alone, so it is put in its place to see whether that is valid.
    """
    if "//" not in _without_texts(sql):
        return False
    with duckdb.connect(config={"threads": 1}) as connection:
        try:
            syntax = _syntax(sql).replace('"function_name":"//"', '"function_name":"&"')
            syntax = syntax.replace('"path":["//"]', '"path":["&"]')
            [(trial,)] = connection.execute("SELECT json_deserialize_sql(?)", [syntax]).fetchall()
            connection.execute(f"DESCRIBE {trial}").fetchall()
        except duckdb.Error:
            return True
    return False


@lru_cache(maxsize=256)
def _syntax(sql: str) -> str:
    with duckdb.connect(config={"threads": 1}) as connection:
        [(syntax,)] = connection.execute("SELECT json_serialize_sql(?)", [sql]).fetchall()
    return str(syntax)


def _walk(value: object) -> Iterator[Node]:
    waiting = [value]
    while waiting:
        part = waiting.pop()
        if isinstance(part, dict):
            yield part
            waiting += part.values()
        elif isinstance(part, list):
            waiting += part


def _tokens(sql: str) -> Iterator[tuple[str, duckdb.token_type]]:
    """Each token, with any space after it."""
    encoded, tokens = sql.encode(), duckdb.tokenize(sql)
    ends = [start for start, _ in tokens[1:]] + [len(encoded)]
    for (start, kind), end in zip(tokens, ends, strict=False):
        yield encoded[start:end].decode(errors="replace"), kind


def _without_texts(sql: str) -> str:
    operator = duckdb.token_type.operator
    return "".join(text if kind == operator else " " for text, kind in _tokens(sql))


def _quoted_texts(sql: str) -> list[str]:
    texts = (text.strip() for text, _ in _tokens(sql))
    return [text[1:-1].replace(text[0] * 2, text[0]) for text in texts if text[:1] in ("'", '"')]


def _select_of_view(definition: str) -> str:
    tokens = [text for text, _ in _tokens(definition)]
    words = [text.strip().upper() for text in tokens]
    return "".join(tokens[words.index("AS") + 1 :]) if "AS" in words else ""
