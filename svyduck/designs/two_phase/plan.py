"""Finds the second phase in the first's rows, and checks it."""

from dataclasses import dataclass, replace

from svyduck.designs.base import Sample, SamplingPlan, Summary
from svyduck.designs.multistage import Multistage, MultistageSample
from svyduck.designs.request import RowRequest
from svyduck.designs.stages import StageColumns
from svyduck.designs.strata import Strata, stratum_name
from svyduck.designs.two_phase.sample import TwoPhaseSample
from svyduck.designs.two_phase.variance import PhaseVariance
from svyduck.engines.templates import aggregate, render
from svyduck.errors import DesignError
from svyduck.expressions.derivations import Assign
from svyduck.sources.dataset import Dataset

# Those that a second phase adds to a stored row, in units of a narrow one.
_OWN_COLUMNS = 7


@dataclass(frozen=True, eq=False)
class TwoPhase(SamplingPlan):
    """A subsample of a multistage sample."""

    first: Multistage
    selected: str
    strata: tuple[str, ...]
    probability: str | None
    assignments: tuple[Assign, ...] = ()
    """The variables that the second phase can use, beside the source's."""

    def __post_init__(self) -> None:
        if self.strata and self.probability is not None:
            raise DesignError(
                "strata= is for a stratified random subsample, and probability= for a Poisson "
                "one. Give one of them."
            )

    def __str__(self) -> str:
        return f"{self.first}, second phase {self.selected!r}"

    @property
    def has_first_phase(self) -> bool:
        return True

    @property
    def first_stage(self) -> tuple[list[str], list[str]]:
        return self.first.first_stage

    def own_variables(self, dataset: Dataset) -> list[str]:
        return self.first.own_variables(dataset)

    def hold(self, dataset: Dataset, request: RowRequest) -> Sample:
        session, is_poisson = dataset.session, self.probability is not None
        named = dataset.assigned(self.assignments)
        texts = {f"second{k}": text for k, text in enumerate(self.strata)}
        keys = {k: named.variable(t, exact=True).as_key("stratum") for k, t in texts.items()}
        keys = keys or {"second": "TRUE"}
        selection = {
            "selected": f"coalesce({named.variable(self.selected).as_condition()}, FALSE)",
            "chance": named.variable(self.probability or "1").as_number("probability"),
        }
        # A copy is made with the weights of both phases, so none is needed before that.
        of_first = replace(request.with_columns(keys | selection), complete="TRUE", passes="few")
        first = self.first.hold(dataset, of_first)
        columns = StageColumns(2, self.first.stages[0], [], list(keys), [], None, keys, texts)
        second = self._count_second(first, columns)
        sql = render(
            "two_phase_rows",
            rows=first.table,
            second=second,
            poisson=is_poisson,
            complete=request.complete,
        )
        is_stored = first.is_stored or request.needs_copy(dataset, _OWN_COLUMNS)
        table = session.store("rows", sql) if is_stored else f"({sql})"
        first.release()
        variance = PhaseVariance(session, first.strata, second, self.first.lonely, is_poisson)
        summary = self._summary(first.summary, second)
        return TwoPhaseSample(session, table, summary, variance, self.first.df, is_stored)

    def _summary(self, first: Summary, second: Strata) -> Summary:
        kind = f"{second.strata:,} strata"
        if self.probability is not None:
            kind = f"Poisson ({self.probability})"
        return replace(
            first,
            description=f"{first.description}; second phase {self.selected}, {kind}",
            df=float(self.first.df or min(first.df, first.rows - second.strata)),
            indefinite=True,
            is_counted=False,
        )

    def _count_second(self, first: MultistageSample, second: StageColumns) -> Strata:
        session, keys = first.session, second.stratum_keys
        table = session.store("second", render("two_phase_strata", rows=first.table, keys=keys))
        unnamed = " OR ".join(f"{key} IS NULL" for key in keys)
        faulty = f"{unnamed} OR bad_chance OR (units < 2 AND units < population)"
        for row in session.fetch(
            f"SELECT * FROM {table} WHERE {faulty} ORDER BY ALL LIMIT 1"
        ).to_dicts():
            if absent := [second.texts[key] for key in keys if row[key] is None]:
                raise DesignError(
                    f"The second-phase stratum {absent[0]!r} is missing (NULL) in some rows. "
                    "It must be known for the whole first phase."
                )
            if row["bad_chance"]:
                raise DesignError(
                    f"The probability {self.probability!r} must be above 0 and at most 1 in "
                    f"every selected row, but runs from {row['least']} to {row['most']}."
                )
            raise DesignError(
                f"The second phase has {row['units']} of the {row['population']:,} rows in "
                f"{stratum_name(row, second)}, but a variance needs two. Merge strata."
            )
        count = session.fetch(aggregate(table, {"strata": "count(*)"})).item()
        return Strata(second, table, strata=count)
