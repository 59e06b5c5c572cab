"""The same test in each of several groups."""

from collections.abc import Callable, Sequence
from typing import NoReturn, TypeVar

import polars as pl

from svyduck.engines.log import Log
from svyduck.errors import ConvergenceError, ExpressionError, SvyduckError
from svyduck.inference.hypotheses import Untestable
from svyduck.results.columns import beside
from svyduck.results.hypothesis_test import TEST_COLUMNS, HypothesisTest

Value = TypeVar("Value")


def or_reason(work: Callable[[], Value]) -> Value | SvyduckError:
    """What stops the work in one group must leave the others alone."""
    try:
        return work()
    except (Untestable, ConvergenceError, ExpressionError) as reason:
        return reason.with_traceback(None)


class TestsByGroup(HypothesisTest):
    """Its table has a row for each group. One that cannot be tested is null, with a `note`."""

    __test__ = False  # pytest would take it for a class of tests

    def __init__(
        self,
        hypothesis: str,
        groups: pl.DataFrame,
        tests: Sequence[HypothesisTest | SvyduckError],
        captions: Sequence[str],
        log: Log,
    ) -> None:
        self._hypothesis, self._groups, self._tests = hypothesis, groups, tests
        self._captions, self._log, self._poolable = captions, log, None

    @property
    def table(self) -> pl.DataFrame:
        """The groups, then term, statistic, df, denominator_df, p_value and note."""
        rows = [
            {"note": str(test)}
            if isinstance(test, SvyduckError)
            else {"note": test._note, **{name: getattr(test, name) for name in TEST_COLUMNS}}
            for test in self._tests
        ]
        schema = {**dict.fromkeys(TEST_COLUMNS, pl.Float64), "note": pl.String}
        figures = pl.DataFrame(rows, schema=schema)
        return beside(
            self._groups, figures.select(pl.lit(self._hypothesis).alias("term"), pl.all())
        )

    def __getattr__(self, name: str) -> NoReturn:
        if name in (*TEST_COLUMNS, "design_effects"):
            raise SvyduckError(f"With by=, each group has its own {name}. See .table.")
        raise AttributeError(name)

    def _view(self) -> tuple[Sequence[str], pl.DataFrame]:
        methods = (test._method for test in self._tests if isinstance(test, HypothesisTest))
        table, title = self.table, f"Test in each group: {next(methods, 'none was possible')}"
        is_noted = table["note"].is_not_null().any()
        return [title, *self._captions], table if is_noted else table.drop("note")
