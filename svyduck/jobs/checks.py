"""Conditions that an analysis's table must meet."""

from dataclasses import dataclass

import polars as pl

from svyduck.errors import is_number
from svyduck.jobs.document import Node
from svyduck.jobs.syntax import JobError
from svyduck.results.columns import labels_of

_CHECKS = ("max_cv", "min_n", "min_df", "not_null")
_CV = pl.when(pl.col("se") == 0).then(0.0).otherwise(pl.col("se") / pl.col("estimate").abs())


@dataclass(frozen=True)
class Finding:
    """What a check made of a table."""

    check: str
    status: str
    rows: int
    message: str | None


@dataclass(frozen=True)
class Check:
    """A rule that every row of a result must meet."""

    name: str
    value: float
    severity: str

    def apply(self, table: pl.DataFrame) -> Finding:
        faulty, fault = self._fault(table.columns)
        if absent := [name for name in faulty.meta.root_names() if name not in table.columns]:
            return Finding(self.name, "fail", 0, f"the result has no column {absent[0]!r} to check")
        # A figure that is null cannot be shown to meet its bound, so it does not.
        failing = table.filter(faulty.fill_null(True))
        if failing.is_empty():
            return Finding(self.name, "pass", 0, None)
        labels = labels_of(failing) if "estimate" in failing.columns else failing[:, :1]
        first = ", ".join(str(series[0]) for series in labels)
        message = f"{len(failing):,} of {len(table):,} rows have {fault}; the first is {first}"
        return Finding(self.name, self.severity, len(failing), message)

    def failing_rows(self, table: pl.DataFrame) -> list[int]:
        faulty = self._fault(table.columns)[0]
        if set(faulty.meta.root_names()) - set(table.columns):
            return []
        return table.select(faulty.fill_null(True)).to_series().arg_true().to_list()

    def _fault(self, columns: list[str]) -> tuple[pl.Expr, str]:
        """Which rows fail, and what they have."""
        if self.name == "max_cv":
            return self.value < _CV, f"cv above {self.value:g}, or null"
        if self.name == "not_null":
            needed = [c for c in ("estimate", "se", "p_value") if c in columns][:2] or ["estimate"]
            nulls = (pl.col(name).is_null() for name in needed)
            return pl.any_horizontal(nulls), f"a null {' or '.join(needed)}"
        figure = self.name.removeprefix("min_")
        column = "denominator_df" if figure == "df" and "denominator_df" in columns else figure
        return pl.col(column) < self.value, f"{figure} below {self.value:g}, or null"


def read_checks(node: Node) -> list[Check]:
    """A mapping, or a list of them so that one check can both warn and fail."""
    checks = []
    for name, given in (
        e for item in node.items() for e in item.mapping("checks", _CHECKS).items()
    ):
        is_long = isinstance(given.value, dict)
        options = given.mapping(name, ("value", "severity")) if is_long else {"value": given}
        value = options["value"].value if "value" in options else name == "not_null" or None
        severity = options["severity"].value if "severity" in options else "fail"
        if not (isinstance(value, bool) if name == "not_null" else is_number(value)):
            wanted = "true or false" if name == "not_null" else "a number"
            raise JobError(given.line, f"{name} needs {wanted}, not {value!r}.")
        if severity not in ("warn", "fail"):
            raise JobError(given.line, f"severity is {severity!r}, but must be warn or fail.")
        if value is not False:
            checks.append(Check(name, float(value or 0), severity))
    return checks
