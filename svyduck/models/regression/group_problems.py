"""Gives each group the basis and starting values that it would have by itself."""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from svyduck.engines.templates import layered
from svyduck.errors import SvyduckError
from svyduck.inference.arrays import Array, Integers
from svyduck.models.basis import orthonormalize
from svyduck.models.centring import find_centring, products_in
from svyduck.models.coding import ModelColumn
from svyduck.models.groups.base import NO_ROWS, check_size
from svyduck.models.groups.columns import GroupColumns
from svyduck.models.knots import check_knots
from svyduck.models.likelihood import Likelihood
from svyduck.models.matrix import ModelMatrix
from svyduck.models.model_rows import ModelRows
from svyduck.models.ranges import find_ranges_by
from svyduck.models.regression.specification import Specification, outcome_shares
from svyduck.models.response import Observed, Parameterization
from svyduck.results.tests_by_group import or_reason
from svyduck.totals.products import moments
from svyduck.totals.vector import Block, RowVector, product


@dataclass(frozen=True)
class GroupProblem:
    """One group's deviance, apart from its rows."""

    columns: list[ModelColumn]
    parameters: Parameterization
    likelihood: Likelihood
    weight: float
    # The rest are as in GroupFit, but `places` has one for each column.
    places: Integers
    notes: dict[int, str]
    unlike: frozenset[int]


def set_up_groups(data: ModelRows, asked: Specification) -> list[GroupProblem | SvyduckError]:
    shared = _SharedPasses(data, asked)
    return [or_reason(partial(shared.problem, g)) for g in range(data.grouping[0].size)]


class _SharedPasses:
    """What a few passes, each for all the groups, find before any fitting."""

    def __init__(self, data: ModelRows, asked: Specification) -> None:
        self._data, self._asked, (group,) = data, asked, data.grouping
        columns, session, rows = data.columns(), data.session, data.summed
        self._every = asked.response.columns(columns)
        self._places = {(c.outcome, c.name): place for place, c in enumerate(self._every)}
        check_size(group.size, len(self._every))
        measured = ["y", *(product(*numbers) for numbers in products_in(columns))]
        measured += ["offsets"] if data.offset else []
        self._ranges = find_ranges_by(session, rows, measured, group)
        ranges = [own for own, _, _ in self._ranges]
        self._centring = find_centring(data, columns, ranges, (rows, data.summed_count))

        # These show which categories a group has, and its constant.
        plain = [Block(()), *(Block((factor,)) for factor, _ in data.factors.values())]
        self._vector = RowVector(list(dict.fromkeys([*plain, *self._centring.blocks(columns)])))
        check_size(group.size, self._vector.size)
        rows = layered(rows, self._centring.layers)
        summed = moments(session, rows, data.summed_count, self._vector, weight="w", by=group)
        self._grams, self._shares = np.asarray(summed.matrix), outcome_shares(data)
        self._row_terms, self._columns = asked.response.row_terms(), cache(self._columns_for)

    def problem(self, group: int) -> GroupProblem | SvyduckError:
        data, response, (ranges, weight, count) = (
            self._data,
            self._asked.response,
            self._ranges[group],
        )
        if not count:
            return NO_ROWS
        check_knots(data.known.knots, group)
        text, gram = self._asked.response_text, self._grams[group] / weight
        observed = Observed(text, ranges["y"], ranges.get("offsets"), self._shares[group])
        response.check(observed)
        own = self._columns(self._present(gram))
        expansion = self._centring.expansion(own.columns, self._vector, group)
        matrix = ModelMatrix.of(data, own.columns, expansion, orthonormalize(expansion, gram))
        parameters = response.parameterize(matrix, observed, matrix.basis.to_vector.T @ gram[0], [])
        likelihood = response.likelihood(matrix, parameters, self._row_terms, 0)

        columns, notes = response.columns(own.columns), own.notes(self._every)
        places = np.array([self._places[column.outcome, column.name] for column in columns])
        # A spline on other knots is another function, and moves the terms that it interacts with.
        splines, terms = set(data.known.knots), [set(column.term) for column in self._every]
        moved = [part for term in terms if term & splines for part in (term, term - splines)]
        unlike = frozenset([*notes, *(place for place, term in enumerate(terms) if term in moved)])
        return GroupProblem(columns, parameters, likelihood, weight, places, notes, unlike)

    def _present(self, gram: Array) -> tuple[tuple[int, ...], ...]:
        spans, factors = dict(self._vector.spans()), self._data.factors.values()
        return tuple(
            tuple(np.flatnonzero(gram[0, spans[Block((f,))]]).tolist()) for f, _ in factors
        )

    def _columns_for(self, present: tuple[tuple[int, ...], ...]) -> GroupColumns:
        data = self._data
        categories = {atom: listed for atom, (_, listed) in data.factors.items()}
        by_atom = dict(zip(categories, present, strict=True))
        return GroupColumns.of(data.terms, categories, data.numbers, by_atom)
