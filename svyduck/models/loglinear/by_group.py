"""A log-linear model of each group's table, all from one tabulation."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from svyduck.analysis.base import Analysis, Origin
from svyduck.analysis.estimate import terms as term_labels
from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.errors import ConvergenceError, SvyduckError
from svyduck.estimators.cells import Table
from svyduck.expressions.formula import Terms
from svyduck.inference.arrays import Integers
from svyduck.inference.restrictions import Restriction
from svyduck.models.base import Deviance
from svyduck.models.coding import ModelColumn, model_columns
from svyduck.models.groups.base import NO_ROWS, FittedGroups, GroupFit, GroupsOnRows, check_size
from svyduck.models.groups.columns import GroupColumns
from svyduck.models.groups.errors import Errors, ErrorsOfTotals
from svyduck.models.groups.fit import GroupedFit, GroupFigures
from svyduck.models.loglinear.cells import UNBOUNDED, TableFit, model_matrix
from svyduck.models.loglinear.model import KIND, RATIOS, Loglinear, LoglinearAnalysis
from svyduck.models.term_lookup import TermLookup
from svyduck.results.tests_by_group import or_reason

_Fits = dict[int, tuple[TableFit, Integers]]
"""Each with the places of its cells' totals."""


class GroupedLoglinear(GroupedFit, Loglinear):
    """A log-linear model's coefficients within each group."""


@dataclass(frozen=True)
class LoglinearByGroup(Analysis[GroupFigures, Loglinear]):
    """`one` is the analysis that each group is to have."""

    one: LoglinearAnalysis
    by: Sequence[str]

    def ask(self, needs: Needs) -> Callable[[Reading], GroupFigures]:
        needs.group_by(self.by)
        terms, table = self.one.ask_table(needs)
        return lambda reading: self._fit(needs, terms, table(reading))

    def result(self, numbers: GroupFigures, origin: Origin) -> Loglinear:
        return GroupedLoglinear(numbers, origin, self.one.confidence)

    def _ask_again(self, fits: _Fits, needs: Needs) -> Callable[[Reading], GroupsOnRows]:
        needs.group_by(self.by)
        _, table = self.one.ask_table(needs)
        return lambda reading: _OnTotals(table(reading), fits)

    def _fit(self, needs: Needs, terms: Terms, table: Table) -> GroupFigures:
        totals, fits = table.totals, _Fits()
        columns = model_columns(terms, dict(zip(terms.atoms, table.categories, strict=True)), {})[
            1:
        ]
        check_size(len(totals.groups), len(columns))
        one = partial(_fit_group, terms, table, columns, fits)
        model = FittedGroups(
            title=self.one.title,
            kind=KIND,
            summary=totals.summary,
            groups=needs.labels(totals.groups),
            labels=term_labels([column.name for column in columns]),
            terms=TermLookup(needs.dataset.scope, columns),
            n=totals.n[:, table.count],
            df=totals.df[:, table.count],
            outcomes=[or_reason(partial(one, group)) for group in range(len(totals.groups))],
            listed=np.arange(len(totals.groups)),
            ask_again=partial(self._ask_again, fits),
            ratio_name=RATIOS,
        )
        return GroupFigures.of(model, _OnTotals(table, fits))


def _fit_group(
    terms: Terms, table: Table, every: list[ModelColumn], fits: _Fits, group: int
) -> GroupFit | SvyduckError:
    """It is added to `fits` too."""
    atoms, totals = terms.atoms, table.totals.values[group]
    if not table.totals.n[group, table.count]:
        return NO_ROWS
    present = [
        np.unique(at).tolist() for at in np.nonzero(totals[table.entries].reshape(table.shape))
    ]
    categories = dict(zip(atoms, table.categories, strict=True))
    own = GroupColumns.of(terms, categories, {}, dict(zip(atoms, present, strict=True)))
    cells = np.arange(len(table.entries)).reshape(table.shape)[np.ix_(*present)].ravel()
    entries, columns = table.entries[cells], own.columns[1:]
    best = TableFit.of(model_matrix(table, atoms, columns)[cells], totals[entries])
    fits[group] = best, entries

    names, notes = [column.name for column in every], own.notes(every)
    places = np.array([names.index(column.name) for column in columns])
    unbounded = places[best.distinct & ~best.kept].tolist()
    return GroupFit(
        best.fit.theta,
        best.to_coefficients,
        places[best.kept],
        table.totals.df[group, table.count],
        Deviance(best.fit.deviance, None, best.information, ()),
        notes | dict.fromkeys(unbounded, UNBOUNDED),
        frozenset(notes),
        frozenset(unbounded),
    )


@dataclass(frozen=True)
class _OnTotals(GroupsOnRows):
    """A table's totals are all that its fit needs."""

    table: Table
    fits: _Fits

    def errors(self) -> Errors:
        totals, influences = self.table.totals, []
        for best, entries in self.fits.values():
            influence = np.zeros((len(best.fit.theta), totals.values.shape[1]))
            influence[:, entries] = np.linalg.solve(best.information, best.x[:, best.fit.used].T)
            influences.append(influence)
        return ErrorsOfTotals(totals, np.array(list(self.fits)), influences, self.table.size)

    def rises(self, restrictions: Mapping[int, Restriction]) -> dict[int, float | ConvergenceError]:
        rises: dict[int, float | ConvergenceError] = {}
        for group, restriction in restrictions.items():
            best, _ = self.fits[group]
            try:
                rises[group] = best.restrict(restriction, best.fit.theta).rise
            except ConvergenceError as reason:
                rises[group] = reason
        return rises
