"""Renders the statements kept in sql/."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import jinja2

from svyduck.engines.template_cache import TemplateCache

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel holds sql/ inside the package; a checkout holds it alongside.
FOLDER = _PACKAGE / "sql" if (_PACKAGE / "sql").is_dir() else _PACKAGE.parent / "sql"

# A rising number for each row, which may have gaps. The frame changes nothing in DuckDB. It tells
# Spark that the rows need not be gathered on one machine to be counted.
ROW_ID = "row_number() OVER (ROWS CURRENT ROW)"
# As the last argument of hash(), this tells Spark that any good hash will do.
ANY_HASH = "271828182"
# A statement with this comment has the longer table on the left of every join. DuckDB may otherwise
# take the rows for the shorter, since it underestimates them after a join, and hold them all.
ROWS_FIRST = "/* rows first */"
# A statement with this comment has so few sums that they may be kept in a longer array than usual.
FEW_SUMS = "/* few sums */"


def _named(columns: dict[str, str]) -> list[str]:
    return [sql if sql == name else f"{sql} AS {name}" for name, sql in columns.items()]


_ENVIRONMENT = jinja2.Environment(
    loader=jinja2.FileSystemLoader(FOLDER),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
    bytecode_cache=TemplateCache(__file__),
)
_ENVIRONMENT.globals.update(ROW_ID=ROW_ID, ANY_HASH=ANY_HASH, ROWS_FIRST=ROWS_FIRST)
_ENVIRONMENT.filters["named"] = _named
_ENVIRONMENT.filters["commas"] = ", ".join


def compile_usual() -> None:
    """Those that nearly every call needs."""
    for name in (
        "select",
        "aggregate",
        "strata",
        "entries",
        "units",
        "groups",
        "with_group",
        "group_df",
        "categories",
        "shared_scan",
        "covariance",
    ):
        _ENVIRONMENT.get_template(f"{name}.sql")


def render(template: str, /, **values: object) -> str:
    """Values must already be SQL: see expressions.quoting."""
    return _ENVIRONMENT.get_template(f"{template}.sql").render(values).strip()


def select(rows: str, columns: dict[str, str], where: str = "", *, keep: bool = False) -> str:
    """A subquery of the named expressions, after the existing columns if `keep`."""
    where = "" if where == "TRUE" else where
    return "(" + render("select", rows=rows, columns=columns, where=where, keep=keep) + ")"


class Lookup(dict[str, str]):
    """A layer of one column, which is the entry `cell` of a list of `count` values."""

    def __init__(self, name: str, values: str, count: int, cell: str) -> None:
        super().__init__({name: f"{values}[{cell}]"})
        self.parts = {"name": name, "values": values, "count": count, "cell": cell}


class Floor(dict[str, str]):
    """A layer of one column, which is another that is kept from falling below -`depth`."""

    def __init__(self, name: str, column: str, depth: int) -> None:
        # A CASE is slow if rows go both ways, but quicker than greatest() if they do not.
        floor = f"-{depth}e0"
        super().__init__({name: f"CASE WHEN {column} < {floor} THEN {floor} ELSE {column} END"})
        self._name, self.column, self._depth = name, column, depth

    def given(self, largest: float) -> dict[str, str]:
        """The same for a column that is no larger in size. Well clear of it, no test is needed."""
        return {self._name: self.column} if largest < self._depth / 2 else self


class Without(dict[str, str]):
    """A layer that adds no columns, but takes some away."""

    def __init__(self, names: Iterable[str]) -> None:
        super().__init__()
        self.names = list(names)


class Joined(dict[str, str]):
    """A layer of columns from the row of a table that matches.

    Both mappings go from a name in the rows to one in the table.
    """

    def __init__(self, table: str, on: dict[str, str], columns: dict[str, str]) -> None:
        super().__init__(columns)
        self.parts = {"table": table, "on": on, "columns": columns}


def layered(rows: str, layers: Iterable[dict[str, str]]) -> str:
    """The rows with more columns. Each layer may use those of the layers before."""
    for layer in layers:
        if isinstance(layer, Lookup):
            rows = f"({render('look_up', rows=rows, **layer.parts)})"
        elif isinstance(layer, Joined):
            rows = f"({render('joined', rows=rows, **layer.parts)})"
        elif isinstance(layer, Without) and layer.names:
            rows = f"(SELECT * EXCLUDE ({', '.join(layer.names)}) FROM {rows})"
        elif layer:
            rows = select(rows, layer, keep=True)
    return rows


def aggregate(rows: str, columns: dict[str, str], keys: list[str] | None = None) -> str:
    return render("aggregate", rows=rows, columns=columns, keys=keys or [])


def union_all(queries: Sequence[str]) -> str:
    """Balanced, since a long chain would pass the engine's limit on nesting."""
    half = len(queries) // 2
    if not half:
        return queries[0]
    return f"({union_all(queries[:half])})\nUNION ALL\n({union_all(queries[half:])})"
