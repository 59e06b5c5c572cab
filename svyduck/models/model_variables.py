"""Asks for the columns that a formula uses, with categories as codes, and checks their values."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from svyduck.analysis.categories import Categories
from svyduck.analysis.category_search import find_categories
from svyduck.analysis.groups import Groups
from svyduck.analysis.needs import Needs
from svyduck.analysis.no_rows import no_rows
from svyduck.analysis.reading import Reading
from svyduck.designs.base import Sample
from svyduck.designs.request import FEWEST_UNCOPIED, Passes
from svyduck.engines.templates import layered, select
from svyduck.errors import ExpressionError
from svyduck.expressions.formula import Atom, Terms
from svyduck.expressions.quoting import all_of, array, is_stored_number
from svyduck.expressions.scope import Kind
from svyduck.inference.arrays import Array
from svyduck.models.cells import Cells, has_few_cells, store_cells
from svyduck.models.coding import MAX_COEFFICIENTS
from svyduck.models.curves import number_columns
from svyduck.models.knots import find_knots, knots_as_sql
from svyduck.models.model_rows import Known, ModelRows, is_large, may_be_large, subsample_of
from svyduck.models.ranges import Ranges, ValueRange, find_ranges
from svyduck.sources.dataset import Dataset
from svyduck.sources.variable import Variable
from svyduck.totals.products import moments
from svyduck.totals.vector import Block, Factor, Factors, RowVector

# With more factors that each pass must code row by row, a copy of the codes saves time.
_MOST_CODED_BY_ROW = 1


class ModelVariables:
    """A formula's variables, once they have been asked for."""

    def __init__(
        self,
        needs: Needs,
        response: str,
        terms: Terms,
        known: Known | None = None,
        *,
        is_category: bool = False,
        is_linear: bool = False,
        by: Sequence[str] = (),
        knots: Mapping[Atom, Array] | None = None,
        passes: Passes = "many",
        others: Mapping[str, Variable] | None = None,
    ) -> None:
        """`known` is what an earlier reading of the same rows found, which spares its passes.

        `passes` are those of a first fit to all the rows. A row must also have the `others`,
        which it keeps under their names.
        """
        dataset, self._terms, self._known = needs.dataset, terms, known
        self._is_linear = is_linear
        self._needs, self._knots = needs, known.knots if known else knots
        self._variables = {"y": dataset.measurement(response, exact=is_category)}
        self._roles = {} if is_category else {"y": "response"}
        """Those with a role are numbers, and the others are coded."""
        self._names: dict[Atom, str] = {}
        for place, atom in enumerate([*terms.atoms, *terms.offsets]):
            self._add(dataset, atom, place)
        variables = self._variables
        numbers = {name: variables[name].as_number(role) for name, role in self._roles.items()}
        coded = {name: variable for name, variable in variables.items() if name not in numbers}
        dataset.session.announce("Finding categories")
        self._are_few: bool | None = known.are_few if known else False
        if not known and not others:
            self._are_few = self._look_for_cells(dataset, by)
        # A linear model is exact from any start, so it does without a close subsample.
        self._has_sizes = may_be_large(dataset) and not (self._are_few or by or is_linear)
        self._categories, searched = _categories(dataset, coded, numbers, self._has_sizes)

        self._layer: dict[str, str] = {}
        """From the sample's columns to the model's."""
        self._stored: dict[str, str] = {}
        """For each of the sample's columns, the test that it has a value."""
        self._numbers: dict[str, str] = {}
        """For each of the model's numbers, the sample's column."""
        self._untested: list[str] = []
        """Numbers that are not tested for NaN, since their ranges will show if they have any."""
        ranges_come_first = self._are_few is False and not (known or others or self._splines)
        for name, variable in variables.items():
            if name in coded:
                self._ask_category(needs, name, searched)
            else:
                self._ask_number(needs, name, variable, ranges_come_first)
        for name, variable in (others or {}).items():
            self._variables[name] = variable
            self._layer[name] = column = needs.column(variable.sql)
            self._stored[column] = f"{column} IS NOT NULL"
        self._groups = Groups.ask(needs, by) if by else None
        coded_by_row = sum(not variable.has_dictionary for variable in coded.values())
        if passes == "few" and coded_by_row > _MOST_CODED_BY_ROW:
            passes = "few but slow"
        needs.rows(all_of(self._stored.values()), "few" if known or self._are_few else passes)

    @property
    def _splines(self) -> list[Atom]:
        """Those whose knots are quantiles."""
        return [atom for atom in self._terms.atoms if atom.curve and atom.curve.levels]

    @property
    def _width(self) -> int:
        """Roughly, the number of coefficients."""
        counts = {name: listed.count for name, listed in self._categories.items()}
        return sum(
            math.prod(counts.get(self._names[atom], 1) for atom in term)
            for term in self._terms.terms
        )

    def _add(self, dataset: Dataset, atom: Atom, place: int) -> None:
        variable = dataset.measurement(atom.text, exact=atom.categorical)
        if variable.sql == self._variables["y"].sql and not atom.offset:
            raise ExpressionError(f"{atom.label!r} is the response, so it cannot also be a term.")
        is_factor = atom.categorical or variable.type.kind in (Kind.TEXT, Kind.BOOLEAN)
        is_factor = is_factor and not atom.offset and atom.curve is None
        self._names[atom] = name = f"code{place}" if is_factor else f"x{place}"
        self._variables[name] = variable
        if not is_factor:
            self._roles[name] = "offset" if atom.offset else "predictor"

    def _ask_category(self, needs: Needs, name: str, searched: str) -> None:
        dataset, variable, categories = needs.dataset, self._variables[name], self._categories[name]
        if dataset.is_fixed and variable.is_column:
            column = needs.column(categories.code_with_missing(variable))
            # A pass that needs no codes can then leave the column unread.
            is_never_missing = categories.is_complete and searched == dataset.domain
            test = "TRUE" if is_never_missing else f"{column} <= {categories.count}"
        else:
            column = needs.column(categories.code(dataset, variable, searched))
            test = f"{column} IS NOT NULL"
        self._layer[name], self._stored[column] = column, test

    def _ask_number(self, needs: Needs, name: str, variable: Variable, may_wait: bool) -> None:
        """It is stored as narrow as it came, and with any NaN, whose row will not count.

        Testing for NaN slows every pass, so that `may_wait` until there is known to be some.
        """
        if any(self._names[atom] == name for atom in self._splines):
            column = needs.column(variable.as_number("predictor"))
            self._stored[column] = f"{column} IS NOT NULL"
        elif variable.with_nan:
            column = needs.column(variable.with_nan)
            is_spared = may_wait or (self._known and name in self._known.without_nan)
            self._stored[column] = (
                f"{column} IS NOT NULL" if is_spared else is_stored_number(column)
            )
            if may_wait:
                self._untested.append(name)
        else:
            is_number = variable.type.kind.is_number
            column = needs.column(variable.sql if is_number else variable.as_number("predictor"))
            self._stored[column] = f"{column} IS NOT NULL"
        self._layer[name], self._numbers[name] = f"CAST({column} AS DOUBLE)", column

    def _look_for_cells(self, dataset: Dataset, by: Sequence[str]) -> bool | None:
        """Whether the rows have few combinations. Only in files can that be seen beforehand."""
        count = dataset.binding.fixed_rows or 0
        if count < FEWEST_UNCOPIED:
            return None
        values = {name: variable.sql for name, variable in self._variables.items()}
        for place, text in enumerate(by):
            values[f"key{place}"] = dataset.measurement(text, exact=True).as_key("group")
        rows = select(dataset.rows, values, dataset.domain)
        return has_few_cells(dataset.session, rows, list(values), count)

    def read(self, reading: Reading) -> ModelRows:
        session, sample, columns = reading.session, reading.uncounted(), list(self._stored)
        names, atoms, groups = self._names, self._terms.atoms, self._groups
        columns += [groups.column] if groups else []
        knots = dict(self._knots or self._find_knots(reading))
        knot_layers, written = knots_as_sql(atoms, names, knots, groups)
        numbers = {
            atom: number_columns(atom, names[atom], written.get(atom, ()))
            for atom in atoms
            if names[atom] in self._roles
        }
        derived = {name: sql for number in numbers.values() for name, sql in number.layer.items()}
        if self._terms.offsets:
            derived["offsets"] = " + ".join(names[atom] for atom in self._terms.offsets)
        layers = [self._layer | (groups.layer if groups else {}), *knot_layers, derived]

        are_few = self._are_few
        if are_few is None and is_large(sample):
            are_few = has_few_cells(session, sample.rows, columns, sample.summary.rows)
        cells = store_cells(session, sample.rows, columns, self._codes(sample)) if are_few else None
        known = self._known
        if known is None:
            measured = list(dict.fromkeys(["y", *self._roles, *derived]))
            sample, known = self._measure(sample, cells, layers, measured)
            if not known.n:
                raise no_rows(reading.dataset, list(self._variables.values()))
            self._refuse_infinite(known.ranges)
            known = replace(known, knots=knots)

        if not cells:
            sample = sample.with_few_stored(known.n, len(columns))
        subsample = None if cells or groups else self._subsample(sample, known)
        if self._known:
            sample = sample.with_counts(known.n, known.df)
        else:
            sample = sample.counted(known.n, subsample)
        data = ModelRows(sample, cells, subsample, layers, known, self._terms, numbers, {})
        if self._known is None:
            uses_every_row = known.n == reading.dataset.binding.fixed_rows
            occupied = self._categories if uses_every_row else _occupied(data, self._categories)
            known = replace(known, categories=occupied, df=sample.summary.df)
        renumbered, coded = _as_factors(self._categories, known.categories, sample)
        factors = {atom: coded[names[atom]] for atom in atoms if names[atom] in coded}
        data = replace(data, layers=[*layers, renumbered], known=known, factors=factors)
        return replace(data, outcome=coded.get("y"), groups=groups)

    def _codes(self, sample: Sample) -> Factors:
        """The sample's columns of codes. With no category, no row counts."""
        counts = {self._layer[name]: listed.count for name, listed in self._categories.items()}
        return tuple(sample.as_read(Factor(name, size)) for name, size in counts.items() if size)

    def _measure(
        self, sample: Sample, cells: Cells | None, layers: list[dict[str, str]], names: list[str]
    ) -> tuple[Sample, Known]:
        """The sample less any rows with NaN, and its counts and ranges."""
        may_draw = is_large(sample) and not (cells or self._groups)
        integers = {
            name: column
            for name, column in self._numbers.items()
            if self._variables[name].type.kind is Kind.INTEGER
        }

        def ranges_in(rows: str) -> Ranges:
            session, rows = sample.session, layered(rows, layers)
            return find_ranges(session, rows, names, with_spreads=may_draw, integers=integers)

        ranges, total_weight, count = ranges_in(cells.table if cells else sample.rows)
        with_nan = [name for name in self._untested if count and math.isnan(ranges[name].high)]
        if with_nan:
            tests = (is_stored_number(self._numbers[name]) for name in with_nan)
            sample = sample.narrowed(all_of(tests))
            ranges, total_weight, count = ranges_in(sample.rows)
        known = Known(cells.rows if cells else count, total_weight, ranges, {}, bool(cells), {})
        return sample, replace(known, without_nan=frozenset(self._untested) - set(with_nan))

    def _subsample(self, sample: Sample, known: Known) -> Callable[[], str] | None:
        """It is drawn when it is first wanted."""
        width = 0 if self._is_linear else self._width
        subsample = subsample_of(sample, known, list(self._stored), self._numbers, width)
        if subsample is None:
            return None
        if self._is_linear:
            counts = {self._layer[name]: listed.count for name, listed in self._categories.items()}
            return cache(partial(subsample.first_rows_or_draw, counts))
        if self._has_sizes:  # others may be remembered, but no fit should depend on earlier calls
            sizes = {self._layer[name]: listed.sizes for name, listed in self._categories.items()}
            subsample = replace(subsample, category_sizes=sizes)
        return cache(subsample.draw)

    def _find_knots(self, reading: Reading) -> dict[Atom, Array]:
        if not self._splines:
            return {}
        if not reading.sample.summary.n:
            raise no_rows(reading.dataset, list(self._variables.values()))
        columns = {
            atom: self._needs.column(self._variables[self._names[atom]].as_number("predictor"))
            for atom in self._splines
        }
        return find_knots(reading.sample, columns, self._groups)

    def _refuse_infinite(self, ranges: dict[str, ValueRange]) -> None:
        for name, role in self._roles.items():
            if math.isinf(ranges[name].largest):
                raise ExpressionError(
                    f"The {role} {self._variables[name].text!r} is infinite in some rows. Look for "
                    "a division by zero or the logarithm of zero, and leave them out with "
                    ".where(...)."
                )


def _categories(
    dataset: Dataset, variables: dict[str, Variable], numbers: dict[str, str], with_sizes: bool
) -> tuple[dict[str, Categories], str]:
    """The categories, and the condition on the rows that were searched for them."""
    values = [*(variable.sql for variable in variables.values()), *numbers.values()]
    complete = " AND ".join(f"{sql} IS NOT NULL" for sql in values)
    # Ignoring missing values spares reading the other columns; the extra categories drop out later.
    for condition in (dataset.domain, f"{dataset.domain} AND {complete}"):
        coded = list(variables.values())
        listed = find_categories(
            dataset, coded, "predictor", condition, MAX_COEFFICIENTS, with_sizes=with_sizes
        )
        crowded = [k for k, categories in enumerate(listed) if categories.count > MAX_COEFFICIENTS]
        if not crowded:
            return dict(zip(variables, listed, strict=True)), condition
    raise ExpressionError(
        f"{coded[crowded[0]].text!r} has {listed[crowded[0]].count:,} categories, but the limit "
        f"is {MAX_COEFFICIENTS:,} coefficients. Group its values, or cast it to a number."
    )


def _occupied(data: ModelRows, categories: dict[str, Categories]) -> dict[str, Categories]:
    """The categories that have a row."""
    if not categories:
        return {}
    vector = RowVector([Block((Factor(name, c.count),)) for name, c in categories.items()])
    for rows, count in data.smallest_first():
        counts = moments(data.session, rows, count, vector, multipliers=["1"]).totals[0]
        if counts.all():
            break
    return {
        name: listed.subset(np.flatnonzero(counts[span]).tolist())
        for (name, listed), (_, span) in zip(categories.items(), vector.spans(), strict=True)
    }


def _as_factors(
    listed: dict[str, Categories], kept: dict[str, Categories], sample: Sample
) -> tuple[dict[str, str], dict[str, tuple[Factor, Categories]]]:
    """With a layer of new codes for the variables that have lost a category."""
    renumbered, factors = {}, {}
    for name, categories in kept.items():
        column = name
        if categories.count < listed[name].count:
            column, texts = f"{name}_present", set(categories.texts)
            codes = np.cumsum([text in texts for text in listed[name].texts])
            renumbered[column] = f"{array(map(str, codes))}[{name}]"
        factors[name] = sample.as_read(Factor(column, categories.count)), categories
    return renumbered, factors
