"""Sampling without replacement with unequal probabilities."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, get_args

from svyduck.designs.base import Sample, SamplingPlan, check_df
from svyduck.designs.forms import FormSample, as_variance
from svyduck.designs.multistage import Multistage, MultistageSample
from svyduck.designs.request import RowRequest
from svyduck.designs.stages import Stage
from svyduck.designs.strata import stratum_name
from svyduck.engines.templates import ROW_ID, aggregate, render, select
from svyduck.errors import DesignError, ExpressionError, check_choice
from svyduck.inference.arrays import Array, symmetric
from svyduck.sources.base import Source
from svyduck.sources.dataset import Dataset

PpsVariance = Literal["brewer", "horvitz-thompson", "yates-grundy"]


@dataclass(frozen=True, eq=False)
class UnequalProbabilities(SamplingPlan):
    """One stage, with each unit's own chance of being drawn."""

    probability: str
    stage: Stage
    joint: Source | None
    variance: PpsVariance
    df: float | None

    def __post_init__(self) -> None:
        check_choice("variance", self.variance, get_args(PpsVariance))
        check_df(self.df)
        if self.variance == "brewer" and self.joint is not None:
            raise DesignError(
                "variance='brewer' does not use joint. Choose variance='horvitz-thompson' or "
                "'yates-grundy', or leave joint out."
            )
        if self.variance != "brewer" and (self.joint is None or len(self.stage.unit) != 1):
            raise DesignError(
                f"variance={self.variance!r} needs joint, with columns i, j and probability, "
                "and unit, the one variable whose values i and j are."
            )

    def __str__(self) -> str:
        return f"probability={self.probability!r}, variance={self.variance!r}"

    @property
    def first_stage(self) -> tuple[list[str], list[str]]:
        return list(self.stage.strata), list(self.stage.unit)

    def own_variables(self, dataset: Dataset) -> list[str]:
        return [self.probability, *self.stage.strata, *self.stage.unit]

    def hold(self, dataset: Dataset, request: RowRequest) -> Sample:
        chance = {"inclusion": dataset.variable(self.probability).as_number("probability")}
        # The rows are numbered in a copy, so they need none before that.
        plain = self._counted.hold(dataset, replace(request.with_columns(chance), passes="few"))
        return _PpsSample(self, dataset, plain, request.strict)

    @cached_property
    def _counted(self) -> Multistage:
        return Multistage("1", (self.stage,), "certainty", None)


class _PpsSample(FormSample):
    """It has a table of the units and, if they were given, one of their pairs."""

    def __init__(
        self, design: UnequalProbabilities, dataset: Dataset, plain: MultistageSample, strict: bool
    ) -> None:
        self._design, self._stage, self.session = design, plain.strata[0].columns, dataset.session
        stage, session = self._stage, dataset.session
        self.keys = [*stage.stratum_keys, *(stage.own_units or ["row_id"])]
        self.unit_count = plain.strata[0].units
        self.is_bounded_by_squares = design.variance == "brewer"
        self.units, self.fixed_df = plain.units, design.df
        weighted = f"SELECT * REPLACE (1 / inclusion AS w), {ROW_ID} AS row_id"
        self.table = session.store("rows", f"{weighted} FROM {plain.table}")
        plain.release()
        sql = render("pps_units", rows=self.table, stage=plain.strata[0], keys=self.keys)
        self._units = session.store("units", sql)
        self._check_units(strict)
        self._pairs = self._read_pairs(dataset) if design.joint else None
        summary, strata = plain.summary, plain.strata[0]
        within = f" in {strata.strata:,} strata" if design.stage.strata else ""
        self.summary = replace(
            summary,
            description=f"{strata.units:,} units{within}, drawn with probability "
            f"{design.probability}; {design.variance} variance",
            df=float(design.df or summary.df),
            indefinite=design.variance != "brewer",
        )

    def _check_units(self, strict: bool) -> None:
        name = f"The probability {self._design.probability!r}"
        faults = {
            "isnan(high)": f"{name} is missing in {{place}}. Give it in every row.",
            "low <= 0": f"{name} is {{low:g}} in {{place}}. It must be above 0 and at most 1.",
            "high > 1": f"{name} is {{high:g}} in {{place}}. It must be above 0 and at most 1.",
            "low < high * (1 - 1e-9)": f"{name} varies within a unit of {{place}}, from {{low:g}} "
            "to {high:g}. It must be the unit's own.",
        }
        if strict and self._design.variance != "horvitz-thompson":
            faults["units = 1 AND high < 1"] = (
                "There is a lonely unit: {place} has only one, so its variance cannot be "
                "estimated. Merge strata."
            )
        first = " ".join(f"WHEN {test} THEN {k}" for k, test in enumerate(faults))
        marked = select(self._units, {"fault": f"CASE {first} END"}, keep=True)
        sql = f"SELECT * FROM {marked} WHERE fault IS NOT NULL ORDER BY fault LIMIT 1"
        for row in self.session.fetch(sql).to_dicts():
            message = list(faults.values())[row["fault"]]
            for field in ("low", "high"):
                message = message.replace(f"{{{field}:g}}", f"{row[field] or 0:g}")
            raise DesignError(message.replace("{place}", stratum_name(row, self._stage)))

    def _read_pairs(self, dataset: Dataset) -> str:
        assert self._design.joint is not None
        session, unit = self.session, self._design.stage.unit[0]
        joint = dataset.beside(self._design.joint)
        try:
            columns = {end: joint.variable(end).as_key("unit") for end in "ij"}
            columns["chance"] = joint.variable("probability").as_number("probability")
        except ExpressionError as error:
            raise DesignError(f"joint needs the columns i, j and probability. {error}") from None
        label = self.keys[-1]
        repeated = aggregate(self._units, {"found": "count(*)"}, [label])
        for value, _ in session.fetch(f"{repeated} HAVING count(*) > 1 LIMIT 1").rows():
            raise DesignError(
                f"{unit} = {value!r} is in two strata, so joint cannot tell them apart. "
                "Give each unit its own label."
            )
        sql = render("pps_pairs", units=self._units, joint=select(joint.rows, columns), label=label)
        pairs = session.store("pairs", sql)
        sql = f"SELECT i, j, low, high, most FROM {pairs} WHERE faulty ORDER BY ALL LIMIT 1"
        for i, j, low, high, most in session.fetch(sql).rows():
            fault = (
                f"is {low:g}, but must be above 0 and at most {most:g}" if low is not None else ""
            )
            if low is None or low < high * (1 - 1e-9):
                fault = "is missing" if low is None else f"is given as both {low:g} and {high:g}"
            raise DesignError(
                f"In joint, the probability of the pair {unit} = {i!r} and {j!r} {fault}. "
                "Give one for each pair of sampled units in a stratum."
            )
        return pairs

    def form(self, totals: str, size: int, *, full: bool) -> Array:
        values = {"totals": totals, "units": self._units, "pairs": self._pairs, "keys": self.keys}
        entries = self.session.fetch(
            render("pps", **values, method=self._design.variance, full=full)
        )
        result = as_variance(entries, size, full=full)
        return symmetric(result) if full else result
