"""Collects the totals and counts that a call needs, so that one scan can give them all."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from svyduck.designs.base import Sample, Sampling, Tabulation, Totals
from svyduck.engines.templates import render, select
from svyduck.errors import DesignError, ExpressionError
from svyduck.estimators.categories import Categories, find_categories, known_or_fail
from svyduck.estimators.no_rows import no_rows
from svyduck.expressions.calculus import Node, leaf
from svyduck.sources.dataset import Dataset, Variable
from svyduck.totals.vector import Block, Factor, Factors, RowVector, in_a_cell, only_where

MAX_CATEGORIES = 10_000


@dataclass(frozen=True)
class Coded:
    text: str
    sql: str
    factor: Factor
    categories: Categories

    @property
    def known(self) -> str:
        return in_a_cell((self.factor,))


def as_list(given: str | Sequence[str] | None, option: str) -> list[str]:
    texts = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(text, str) for text in texts) or (not texts and option != "by"):
        raise ExpressionError(f"{option} must be a variable or a list of them, not {given!r}.")
    if repeated := [text for place, text in enumerate(texts) if text in texts[:place]]:
        raise ExpressionError(f"{option} names {repeated[0]!r} twice. Name it once.")
    return [str(text) for text in texts]


class Tally:
    """The totals and counts that an estimator has asked for, by group."""

    def __init__(self, dataset: Dataset, sampling: Sampling, by: Sequence[str]) -> None:
        self.dataset, self.sampling, self.by = dataset, sampling, list(by)
        self.keys: dict[str, str] = {}
        """The columns that name a group, in the order that sorts the groups."""
        for j, text in enumerate(by):
            variable = dataset.measurement(text, exact=True)
            if rank := variable.as_rank():
                self.keys[f"rank{j}"] = rank
            self.keys[f"key{j}"] = variable.as_key("group")
        self._columns: dict[str, str] = {}
        self._starts: dict[Block, int] = {}
        self._size = 0
        self._counts: dict[str, int] = {}

    def column(self, sql: str) -> str:
        """The name that an expression over the source has in the rows to be totalled."""
        return self._columns.setdefault(sql, f"value{len(self._columns)}")

    def number(self, text: str, role: str = "variable") -> str:
        return self.column(self.dataset.measurement(text).as_number(role))

    def coded(self, texts: Sequence[str]) -> list[Coded]:
        """Codes for some variables. They may list categories that end up with no rows."""
        dataset = self.dataset
        variables = {f"code{j}": dataset.measurement(t, exact=True) for j, t in enumerate(texts)}
        keys = {name: variable.as_key("variable") for name, variable in variables.items()}
        rows = select(dataset.rows, keys, dataset.domain)
        found = find_categories(dataset.session, rows, variables, MAX_CATEGORIES)
        return [self._code(variable, found[name]) for name, variable in variables.items()]

    def _code(self, variable: Variable, categories: Categories) -> Coded:
        if categories.count > MAX_CATEGORIES:
            raise ExpressionError(
                f"{variable.text!r} has {categories.count:,} categories, but the limit is "
                f"{MAX_CATEGORIES:,}. Group its values, or use it in by=."
            )
        code = categories.code(self.dataset, variable, self.dataset.domain)
        return Coded(
            variable.text,
            variable.sql,
            Factor(self.column(code), max(categories.count, 1)),
            categories,
        )

    def totals(self, value: str = "1", where: str = "TRUE", factors: Factors = ()) -> range:
        """The places of Σ w·value over the rows that meet `where`, for each cell of `factors`."""
        return self._place(Block(factors, only_where(where, value)))

    def total(self, value: str = "1", where: str = "TRUE") -> Node:
        return leaf(self.totals(value, where)[0])

    def first_phase_total(self, value: str) -> Node:
        if not self.sampling.has_first_phase:
            raise DesignError(
                "phase1_sum and total='phase1' need a two-phase design. See two_phase()."
            )
        return leaf(self._place(Block((), value, first_phase=True, adjusted=False))[0])

    def _place(self, block: Block) -> range:
        if block not in self._starts:
            self._starts[block], self._size = self._size, self._size + block.size
        return range(self._starts[block], self._starts[block] + block.size)

    def count(self, condition: str) -> int:
        """The place, in Totals.n and Totals.df, of the rows that meet a condition."""
        return self._counts.setdefault(condition, len(self._counts))

    def number_groups(self) -> tuple[str, str]:
        """Reads the source for a table of the keys with their group_id, and SQL for a row's."""
        dataset = self.dataset
        rows = select(dataset.rows, self.keys | {"inside": "TRUE"}, dataset.domain)
        table = dataset.session.store("groups", render("groups", cells=rows, keys=list(self.keys)))
        self.join(table, [])
        return table, known_or_fail("svyduck_group", dataset.domain, ", ".join(self.by))

    def join(self, groups: str, columns: list[str]) -> None:
        """Adds some columns of a table of groups to the source's rows."""
        dataset = self.dataset
        sql = render("join_groups", rows=dataset.rows, groups=groups, keys=self.keys, more=columns)
        dataset.rows = f"({sql})"

    def run(self) -> Totals:
        self.dataset.session.announce("Totalling")
        return self._checked(
            self.sampling.tabulate(self.dataset, self._named(), self._tabulation())
        )

    def store(self, complete: str) -> Sample:
        """Keeps the columns' rows, for an estimator that must read them before it can total."""
        self.dataset.session.announce("Reading rows")
        return self.sampling.hold(self.dataset, self._named(), complete)

    def _named(self) -> dict[str, str]:
        return self.keys | {name: sql for sql, name in self._columns.items()}

    def run_on(self, sample: Sample, rows: str, keys: list[str]) -> Totals:
        """For rows that are already stored, whose own columns the totals name."""
        return self._checked(sample.tabulate(rows, self._tabulation(keys)))

    def labels(self, groups: pl.DataFrame) -> pl.DataFrame:
        """The groups' values under the user's names."""
        return pl.DataFrame([groups[f"key{j}"].alias(text) for j, text in enumerate(self.by)])

    def _tabulation(self, keys: list[str] | None = None) -> Tabulation:
        keys = list(self.keys) if keys is None else keys
        return Tabulation(keys, RowVector(list(self._starts)), list(self._counts))

    def _checked(self, totals: Totals) -> Totals:
        if totals.groups.is_empty():
            raise no_rows(self.dataset, [])
        return totals
