"""What an analysis asks of a reading: columns of the source, groups, totals, or the rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from svyduck.analysis.categories import Categories, known_or_fail
from svyduck.analysis.category_search import find_categories
from svyduck.analysis.tally import Tally
from svyduck.designs.base import SamplingPlan
from svyduck.designs.request import Passes
from svyduck.engines.templates import render, select
from svyduck.errors import DesignError, ExpressionError
from svyduck.expressions.calculus import Node, leaf
from svyduck.sources.dataset import Dataset
from svyduck.sources.variable import Variable
from svyduck.totals.vector import Block, Factor, in_a_cell

MAX_CATEGORIES = 10_000


@dataclass(frozen=True)
class Coded:
    """A variable whose categories will be read as codes."""

    text: str
    sql: str
    factor: Factor
    categories: Categories

    @property
    def known(self) -> str:
        return in_a_cell((self.factor,))


@dataclass(frozen=True)
class NumberedGroups:
    """A table of the groups' keys with their group_id, to be joined to the source as `name`."""

    table: str
    keys: dict[str, str]
    name: str

    def joined_to(self, rows: str, more: Sequence[str] = ()) -> str:
        """With the number of each row's group, and `more` columns of the table."""
        parts = {"groups": self.table, "keys": self.keys, "name": self.name, "more": more}
        return f"({render('join_groups', rows=rows, **parts)})"


class Needs(Tally):
    """One analysis's. `names` is shared with the others, so that a column is read only once."""

    def __init__(self, dataset: Dataset, plan: SamplingPlan, names: dict[str, str]) -> None:
        super().__init__()
        self.dataset, self.plan, self._names = dataset, plan, names
        self.columns: dict[str, str] = {}
        """By name, SQL over the source."""
        self.keys: dict[str, str] = {}
        """The same for the columns that name a group, in the order that sorts the groups."""
        self.by: dict[str, str] = {}
        """For each of the user's grouping variables, the key that shows it."""
        self.numbered: NumberedGroups | None = None
        self.complete = "TRUE"
        self.passes: Passes = "many"

    def column(self, sql: str) -> str:
        """The name that an expression over the source will have in the rows."""
        name = self._names.setdefault(sql, f"value{len(self._names)}")
        self.columns[name] = sql
        return name

    def number(self, text: str, role: str = "variable") -> str:
        return self.column(self.dataset.measurement(text).as_number(role))

    def coded(self, texts: Sequence[str]) -> list[Coded]:
        """Codes for some variables. They may list categories that end up with no rows."""
        dataset = self.dataset
        variables = [dataset.measurement(text, exact=True) for text in texts]
        listed = find_categories(dataset, variables, "variable", dataset.domain, MAX_CATEGORIES)
        return [self._code(*pair) for pair in zip(variables, listed, strict=True)]

    def rows(self, complete: str, passes: Passes = "many") -> None:
        """Only the rows that meet a condition on these columns are to be in the sample."""
        self.complete, self.passes = complete, passes

    def group_by(self, texts: Sequence[str]) -> None:
        for text in texts:
            variable = self.dataset.measurement(text, exact=True)
            if rank := variable.as_rank():
                self._key(rank)
            self.by[text] = self._key(variable.as_key("group"))

    def group_number(self) -> tuple[str, str]:
        """In place of the keys: a table of the groups, and a column with a row's group_id."""
        dataset = self.dataset
        rows = select(dataset.rows, self.keys | {"inside": "TRUE"}, dataset.domain)
        table = dataset.session.store("groups", render("groups", cells=rows, keys=list(self.keys)))
        self.numbered = NumberedGroups(table, self.keys, f"svyduck_group{len(self._names)}")
        number = known_or_fail(self.numbered.name, dataset.domain, ", ".join(self.by))
        return table, self.column(number)

    def first_phase_total(self, value: str) -> Node:
        if not self.plan.has_first_phase:
            raise DesignError(
                "phase1_sum and total='phase1' need a two-phase design. See two_phase()."
            )
        return leaf(self.place(Block((), value, first_phase=True, adjusted=False))[0])

    def all_columns(self) -> dict[str, str]:
        return self.columns if self.numbered else self.keys | self.columns

    def labels(self, groups: pl.DataFrame) -> pl.DataFrame:
        """The groups' values under the user's names."""
        return pl.DataFrame([groups[key].alias(text) for text, key in self.by.items()])

    def _key(self, sql: str) -> str:
        name = self._names.setdefault(f"key {sql}", f"key{len(self._names)}")
        self.keys[name] = sql
        return name

    def _code(self, variable: Variable, categories: Categories) -> Coded:
        if categories.count > MAX_CATEGORIES:
            raise ExpressionError(
                f"{variable.text!r} has {categories.count:,} categories, but the limit is "
                f"{MAX_CATEGORIES:,}. Group its values, or use it in by=."
            )
        code = categories.code(self.dataset, variable, self.dataset.domain)
        factor = Factor(
            self.column(code),
            max(categories.count, 1),
            is_coded_by_row=not variable.has_dictionary,
            may_be_missing=not categories.is_complete,
        )
        return Coded(variable.text, variable.sql, factor, categories)
