"""The totals behind a summary. Everyone's figures are functions of all the groups' totals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from svyduck.analysis.estimation import figures_of
from svyduck.analysis.needs import Coded, Needs
from svyduck.analysis.no_rows import no_rows_with
from svyduck.analysis.reading import Reading
from svyduck.analysis.tally import Tally
from svyduck.designs.counting import count_rows
from svyduck.designs.tabulation import CellTotals
from svyduck.engines.templates import aggregate, layered
from svyduck.errors import ExpressionError
from svyduck.estimators.counts import categorical
from svyduck.estimators.quantiles import Quantiles
from svyduck.expressions.scope import Kind
from svyduck.inference.arrays import Array, Integers
from svyduck.inference.jacobian import Jacobian
from svyduck.results.columns import estimate_columns, noted, with_figures
from svyduck.results.figures import NO_LOGIT, with_share_limits
from svyduck.totals.products import moments
from svyduck.totals.vector import Block, Factor, RowVector, look_up

_MOST_GROUPS, _MOST_ROWS = 100, 5_000


@dataclass(frozen=True)
class Summarized:
    """A variable, with the column of its numbers or the codes of its categories."""

    name: str
    kind: str
    column: str
    coded: Coded | None = None

    @property
    def known(self) -> str:
        return f"{self.column} IS NOT NULL"


@dataclass(frozen=True)
class Asked:
    """A summary's columns."""

    variables: list[Summarized]
    groups: Coded | None

    @classmethod
    def of(
        cls, needs: Needs, texts: Sequence[str], by: str | None, numbers: str | Mapping[str, str]
    ) -> "Asked":
        dataset, inner = needs.dataset, {}
        for text in texts:
            if within := categorical(dataset, text):
                inner[text] = within
            elif dataset.measurement(text).type.kind is Kind.BOOLEAN:
                inner[text] = text
        coded = needs.coded([*inner.values(), *([categorical(dataset, by) or by] if by else [])])
        groups, variables = coded.pop() if by else None, []
        for text in texts:
            kind = numbers.get(text, "mean") if isinstance(numbers, Mapping) else numbers
            if text not in inner:
                variables.append(Summarized(text, kind, needs.number(text)))
                continue
            if isinstance(numbers, Mapping) and text in numbers:
                raise ExpressionError(f"{text!r} has categories, so numbers= does not apply to it.")
            own = coded[list(inner).index(text)]
            variables.append(Summarized(inner[text], "share", own.factor.column, own))
        if len({variable.name for variable in variables}) < len(variables):
            raise ExpressionError("A variable is listed twice. Give each once.")
        count = groups.factor.size if groups else 0
        rows = (count + 1) * sum(v.coded.factor.size if v.coded else 1 for v in variables)
        if count > _MOST_GROUPS or rows > _MOST_ROWS:
            raise ExpressionError(
                f"The summary would have {count:,} groups and {rows:,} rows, but the limits are "
                f"{_MOST_GROUPS} and {_MOST_ROWS:,}. Merge categories, or use proportion()."
            )
        has_medians = any(variable.kind == "median" for variable in variables)
        needs.rows(groups.known if groups else "TRUE", "many" if has_medians else "few")
        return cls(variables, groups)


@dataclass(frozen=True)
class AcrossGroups:
    """Ratios of sums of totals. Places run through the totals of one group after another."""

    pairs: Sequence[tuple[Integers, Integers]]
    """Those of each numerator and denominator."""

    @np.errstate(divide="ignore", invalid="ignore")
    def evaluate(self, totals: Array) -> Array:
        flat = totals.ravel()
        return np.array([[flat[top].sum() / flat[bottom].sum() for top, bottom in self.pairs]])

    @np.errstate(divide="ignore", invalid="ignore")
    def jacobian(self, totals: Array) -> Jacobian:
        values, flat, places, slopes = self.evaluate(totals), totals.ravel(), [], []
        for value, (top, bottom) in zip(values[0], self.pairs, strict=True):
            places.append(used := np.union1d(top, bottom))
            slopes.append((np.isin(used, top) - value * np.isin(used, bottom)) / flat[bottom].sum())
        owners = np.repeat(np.arange(len(places)), list(map(len, places)))
        whole = Jacobian.of(np.hstack(slopes)[None], owners, np.hstack(places), values, flat[None])
        groups, entries = np.divmod(whole.entries, totals.shape[1])
        return replace(whole, groups=groups, entries=entries)


class SummaryTotals:
    """Its rows run through everyone and the groups, within each category of each variable."""

    def __init__(self, asked: Asked, reading: Reading) -> None:
        self.asked, self._reading, tally = asked, reading, Tally()
        self._sample, groups = reading.uncounted(), asked.groups
        self._code = Factor("own_code", groups.factor.size if groups else 1)
        self._entries, self._sizes = dict[str, range](), dict[str, int]()
        for variable in asked.variables:
            factors = (self._sample.as_read(variable.coded.factor),) if variable.coded else ()
            self._entries[variable.name] = tally.totals(
                "1" if factors else variable.column, factors=factors
            )
            if not factors:
                self._sizes[variable.name] = tally.totals("1", variable.known)[0]
        self._counts = [tally.count(variable.known) for variable in asked.variables]
        totals = tally.run(self._sample, self._rows, ["own_code"])
        assert isinstance(totals, CellTotals)
        if not totals.summary.n:
            raise no_rows_with(reading.dataset, [variable.name for variable in asked.variables])
        self.totals, self.summary = totals, totals.summary
        if self.summary.n == self.summary.rows:  # later passes need not test each row
            self._sample = self._sample.counted(self.summary.n)
        self._codes = totals.groups["own_code"].to_numpy() - 1
        self.n, self.df = self._with_everyone()

    def places(self, entries: Sequence[int], group: int | None = None) -> Integers:
        """Of some entries in one group, or in all."""
        groups = np.arange(len(self._codes)) if group is None else np.array([group])
        return np.ravel(groups[:, None] * self.totals.values.shape[1] + np.array(entries))

    def size(self, variable: Summarized, group: int | None = None) -> Integers:
        """The places whose sum is the weight of the rows that have it."""
        return self.places(
            self.entries(variable) if variable.coded else [self._sizes[variable.name]], group
        )

    def entries(self, variable: Summarized) -> list[int]:
        """Of its total, or of the categories that have rows. It has at least one."""
        own = self._entries[variable.name]
        return [entry for entry in own if self.totals.values[:, entry].any()] or [own[0]]

    def covariance(self, rows: Integers) -> Array:
        return self.totals.covariance(self._statistics(), rows).values

    def table(self, confidence: float) -> pl.DataFrame:
        statistics, counts, parts, start = self._statistics(), self._category_counts(), [], 0
        values, variance = (
            statistics.evaluate(self.totals.values)[0],
            self.totals.variances(statistics),
        )
        values = np.where(np.isfinite(values), values, np.nan)
        for k, variable in enumerate(self.asked.variables):
            places = np.array(self.entries(variable)) - self._entries[variable.name].start
            own = slice(start, start + len(places) * len(self._columns))
            start = own.stop
            df, n = np.tile(self.df[:, k], len(places)), np.tile(self.n[:, k], len(places))
            notes = variance.notes[own] if variance.notes else None
            figures = estimate_columns(values[own], variance.values[own], df, n, confidence, notes)
            figures = noted(
                noted(figures, n == 0, "no values"), np.isnan(values[own]), "an infinite value"
            )
            figures = with_figures(figures, count=n)
            categories: Sequence[str | None] = [None]
            if variable.coded:
                figures = with_share_limits(figures, "logit", confidence, None)
                figures = figures.with_columns(
                    pl.col("note").replace(NO_LOGIT, "no limits at 0% or 100%")
                )
                figures = with_figures(figures, count=counts[variable.name][:, places].T.ravel())
                categories = (
                    variable.coded.categories.subset(places.tolist()).labels if n.any() else [None]
                )
            elif variable.kind == "median":
                figures = self._medians(variable, confidence)
            elif variable.kind == "mean-sd":
                figures = with_figures(figures, sd=self._deviations(variable, values[own], n))
            rows = [(variable.name, c, group) for c in categories for group in self._group_names]
            labels = pl.DataFrame(
                rows, dict.fromkeys(["variable", "category", "group"], pl.String), orient="row"
            )
            parts.append(labels.hstack(figures))
        return with_figures(pl.concat(parts, how="diagonal_relaxed"))

    @property
    def _rows(self) -> str:
        groups = self.asked.groups
        return layered(self._sample.rows, [{"own_code": groups.factor.column if groups else "1"}])

    @property
    def _columns(self) -> list[int | None]:
        """Everyone, and then each group's place in the totals."""
        return [None, *range(len(self._codes))] if self.asked.groups else [None]

    @property
    def _group_names(self) -> list[str | None]:
        groups = self.asked.groups
        return [None, *groups.categories.subset(self._codes.tolist()).labels] if groups else [None]

    def _statistics(self) -> AcrossGroups:
        pairs = []
        for variable in self.asked.variables:
            sizes = {group: self.size(variable, group) for group in self._columns}
            for entry in self.entries(variable):
                pairs += [(self.places([entry], group), size) for group, size in sizes.items()]
        return AcrossGroups(pairs)

    def _with_everyone(self) -> tuple[Integers, Array]:
        """n and df, by column and variable."""
        totals, sample = self.totals, self._sample
        n, df = totals.n[:, self._counts], totals.df[:, self._counts]
        if self.asked.groups is None:
            return n, df
        names = [f"n{place}" for place in sorted(set(self._counts))]
        whole = count_rows(sample.session, totals.cells, sample.units, names, "0")[1][
            :, self._counts
        ]
        whole = np.full(whole.shape, float(sample.fixed_df)) if sample.fixed_df else whole
        return np.vstack([n.sum(axis=0), n]), np.vstack([whole, df])

    def _category_counts(self) -> dict[str, Integers]:
        """By column and category."""
        coded = {
            v.name: Block((self._sample.as_read(v.coded.factor),))
            for v in self.asked.variables
            if v.coded
        }
        if not coded:
            return {}
        vector, session = RowVector(list(dict.fromkeys(coded.values()))), self._sample.session
        summed = moments(
            session, self._rows, self.summary.n, vector, multipliers=["1"], by=self._code
        )
        counts = summed.totals[0][self._codes].round().astype(np.int64)
        counts = np.vstack([counts.sum(axis=0), counts]) if self.asked.groups else counts
        spans = dict(vector.spans())
        return {name: counts[:, spans[block]] for name, block in coded.items()}

    @np.errstate(divide="ignore", invalid="ignore")
    def _deviations(self, variable: Summarized, means: Array, n: Integers) -> Array:
        """As variance() has them. Each row is centred on its own group's mean before squaring."""
        centres, own = np.zeros(self._code.size), np.nan_to_num(means[-len(self._codes) :])
        centres[self._codes] = own
        square = f"sum(w * power({variable.column} - {look_up(centres, (self._code,))}, 2))"
        table = self._sample.session.fetch(aggregate(self._rows, {"squares": square}, ["own_code"]))
        squares = table.sort("own_code")["squares"].fill_null(0).to_numpy()
        sizes = self.totals.values[:, self._sizes[variable.name]]
        if self.asked.groups:
            squares = np.append((squares + sizes * (own - means[0]) ** 2).sum(), squares)
            sizes = np.append(sizes.sum(), sizes)
        return np.asarray(np.sqrt(squares / sizes * n / np.where(n > 1, n - 1, np.nan)))

    def _medians(self, variable: Summarized, confidence: float) -> pl.DataFrame:
        quartiles, tables = Quantiles([variable.name], [0.25, 0.5, 0.75], "step"), []
        groupings = {"0": 1}
        if groups := self.asked.groups:
            groupings[f"CAST({groups.factor.column} AS BIGINT) - 1"] = groups.factor.size
        for group, count in groupings.items():
            keys = pl.DataFrame({"group_id": np.arange(count)})
            estimate = quartiles.answer(
                {"y0": variable.column, "own_group": group}, keys, self._reading
            )
            tables.append(figures_of(estimate, confidence).table(confidence).drop("term", "q"))
        table = pl.concat(tables)
        ends = {"q1": table["estimate"][::3].to_numpy(), "q3": table["estimate"][2::3].to_numpy()}
        return with_figures(table[1::3], count=table["n"][1::3].to_numpy(), **ends)
