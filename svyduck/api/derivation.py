"""The methods that make one design from another."""

import copy
import os
import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, Self, TypeVar

import polars as pl

from svyduck.analysis.base import Analysis, Result
from svyduck.analysis.estimate import Estimator
from svyduck.analysis.estimation import Estimation
from svyduck.analysis.looking import Look
from svyduck.analysis.run import Request, run, run_pooled
from svyduck.api.assigning import check_names, with_variables
from svyduck.api.plausible import find_sets
from svyduck.designs.base import SamplingPlan
from svyduck.designs.multistage import Multistage
from svyduck.designs.replicates.made import MadeMethod, MadeReplicates
from svyduck.designs.spec import DesignSpec
from svyduck.designs.stages import as_key
from svyduck.designs.two_phase.plan import TwoPhase
from svyduck.engines.duckdb_engine import DuckDB
from svyduck.engines.spark.session import is_spark_frame
from svyduck.errors import DesignError, ExpressionError, SvyduckError, as_list, listing
from svyduck.estimators.final_weights import FinalWeights
from svyduck.expressions.derivations import Assign, Where, assignments_in, conditions_in
from svyduck.results.estimates import Estimates
from svyduck.sources.dataset import Dataset
from svyduck.sources.memory import Memory
from svyduck.sources.query import as_source
from svyduck.sources.viewing import first_rows, listed_columns
from svyduck.weighting.calibration import Calibration, Distance
from svyduck.weighting.chain import Step, StepOnAssigned
from svyduck.weighting.implicates import find_implicates
from svyduck.weighting.imputation import imputations
from svyduck.weighting.margins import Margin
from svyduck.weighting.nonresponse import Nonresponse
from svyduck.weighting.trimming import Trimming
from svyduck.weighting.weighted import Weighted

Variables = str | Sequence[str]
ControlTotals = Mapping[str | tuple[str, ...], object]
_PlanChange = Callable[[SamplingPlan, tuple[Assign, ...]], SamplingPlan]
_Given = TypeVar("_Given")


class DesignBuilder:
    """A design, which never changes, with the methods that make others from it."""

    _runner: Callable[[Sequence[DesignSpec], Analysis[Any, Any]], Any] = staticmethod(run_pooled)

    def __init__(self, source: object, plan: SamplingPlan, engine: DuckDB | None) -> None:
        if not isinstance(engine, DuckDB | None):
            raise SvyduckError(f"engine={engine!r} must be sd.DuckDB(...).")
        spec = DesignSpec(as_source(source), engine or DuckDB(), plan)
        if is_spark_frame(spec.source.host) and spec.engine != DuckDB():
            raise SvyduckError("A Spark DataFrame runs on its own session. Leave engine= out.")
        self._specs: tuple[DesignSpec, ...] = (spec,)
        """One for each imputation, or just one."""

    def __repr__(self) -> str:
        spec, count = self._specs[0], len(self._specs)
        derived = "".join(
            f".where({step.text!r})"
            if isinstance(step, Where)
            else f".assign({step.name}={step.text!r})"
            for step in spec.derivations
        )
        others = f", the first of {count} imputations" if count > 1 else ""
        return f"{type(self).__name__}({spec.source}, {spec.plan}){derived}{others}"

    @property
    def columns(self) -> pl.DataFrame:
        """Each column's or assigned variable's `name`, `type` and `label`.

        >>> design.columns["name"][0]
        'stratum'
        """
        return self._look(listed_columns)

    def head(self, n: int = 5) -> pl.DataFrame:
        """The first `n` rows of the domain, with any assigned variables.

        >>> design.where("age >= 65").head(3).height
        3
        """
        return self._look(partial(first_rows, n=n))

    def assign(self, by_name: Mapping[str, str] | None = None, /, **expressions: str) -> Self:
        """The same design with new variables, each of which may use those before it.

        Here an expression may have weighted aggregates (avg, sum, count, stddev, median and
        quantile) and xtile(x, k), which is the j with Q((j - 1)/k) < x ≤ Q(j/k). They are found
        now, in this domain, and count as fixed. A new variable hides a column of its name from
        what follows, but not from the design's own weight, strata and units.

        >>> banded = design.assign(band="cut(age, [40, 60])", richest="xtile(income, 4) = 4")
        >>> banded.mean("richest", by="band").table["band"].to_list()
        ['<40', '40 to <60', '60+']
        """
        texts = _by_name(by_name, expressions)
        for name, text in texts.items():
            if not isinstance(text, str):
                raise ExpressionError(f"{name!r} must be SQL text, such as '{text}', not {text!r}.")
        return self._changed(*(with_variables(spec, texts) for spec in self._specs))

    def plausible_values(
        self, by_name: Mapping[str, Variables] | None = None, /, **sets: Variables
    ) -> Self:
        """A design on which each name stands for each of its columns in turn.

        Every result is pooled by Rubin's rules, as in `pool`. The columns are a list, or a regular
        expression for their whole names. Several sets advance together.

        >>> scores = design.plausible_values(score=["bmi", "bmi + 0.1", "bmi - 0.1"])
        >>> round(scores.mean("score").table["imputation_share"][0], 2)
        0.57
        """
        texts = self._look(partial(find_sets, _by_name(by_name, sets)))
        specs = self._specs if self._specs[1:] else self._specs * len(texts)
        if len(specs) != len(texts):
            raise DesignError(
                f"The sets are of unequal length: these have {len(texts)} plausible values, and "
                f"the design has {len(specs)} imputations already. They must advance together."
            )
        return self._changed(*map(with_variables, specs, texts))

    def implicates(self, variable: str) -> Self:
        """A design for a source that stacks m copies of the sample, numbered by `variable`.

        Every result is pooled by Rubin's rules, as in `pool`. The copies must have the same
        weights, strata and units.

        >>> stacked = sd.query("FROM t, range(5) AS copies(number)", t="survey.parquet")
        >>> sd.Design(stacked, weight="weight").implicates("number").mean("bmi").table["n"][0]
        12000
        """
        spec = self._only("implicates")
        sources = self._look(partial(find_implicates, spec=spec, text=variable))
        return self._changed(*(replace(spec, source=part, memory=Memory()) for part in sources))

    def where(self, condition: str) -> Self:
        """The same design, estimating for the rows that meet a condition.

        Other rows count as zeros, so strata and PSUs are still those of the whole sample.
        Conditions chain with AND, and a row where one is NULL is outside.

        >>> older = design.where("age >= 65")
        >>> older.describe().psus == design.describe().psus
        True
        """
        if not isinstance(condition, str):
            raise ExpressionError(
                f"A condition is SQL text, such as 'age >= 20', not {condition!r}."
            )
        narrowed = (replace(s, derivations=(*s.derivations, Where(condition))) for s in self._specs)
        return self._changed(*narrowed)

    def replicate(
        self,
        method: MadeMethod,
        *,
        count: int | None = None,
        seed: int | None = None,
        rho: float | None = None,
    ) -> Self:
        """This sample with variances Σ cᵣ·(θᵣ - θ)² from replicates of its strata and PSUs.

        `method` is "jackknife", "brr", "fay" (with `rho`) or Rao and Wu's "bootstrap" (with
        `count`, by default 500, and `seed`). The population correction and the df carry over.

        >>> design.replicate("jackknife").describe().replicates
        60
        """
        if method == "bootstrap":
            count = 500 if count is None else count
            seed = secrets.randbelow(2**31) if seed is None else seed

        def replicated(given: SamplingPlan, _: tuple[Assign, ...]) -> SamplingPlan:
            base = given.base if isinstance(given, Weighted) else given
            made = MadeReplicates(self._multistage("replicate", base), method, count, seed, rho)
            return replace(given, base=made) if isinstance(given, Weighted) else made

        return self._resampled(replicated, uses_variables=False)

    def two_phase(
        self, selected: str, *, strata: Variables | None = None, probability: str | None = None
    ) -> Self:
        """The rows where `selected` holds, as a subsample of this sample.

        It is a simple random one within `strata`, or a Poisson one with `probability`. Weights are
        divided by the chance of selection, and the variance is the sum of an unbiased estimate
        of each phase's (Särndal, Swensson and Wretman).

        >>> design.two_phase("visits = 2", strata="sex").mean("bmi").table["n"][0] < 12000
        True
        """

        def subsampled(given: SamplingPlan, assignments: tuple[Assign, ...]) -> SamplingPlan:
            if isinstance(given, Weighted):
                raise DesignError(
                    "The first phase cannot be adjusted. Call two_phase() before that."
                )
            first = self._multistage("two_phase", given)
            return TwoPhase(first, selected, as_key("strata", strata), probability, assignments)

        return self._resampled(subsampled)

    def calibrate(
        self,
        totals: ControlTotals,
        *,
        distance: Distance = "linear",
        bounds: Sequence[float] | None = None,
        variance: str | None = None,
    ) -> Self:
        """Weights w·F(x'λ/c), with λ such that the totals of x are the population's.

        Args:
            totals: for each variable its total ("1" for the population's size), or its counts
                as {category: count} or a source. A tuple of variables gives their cells.
            distance: F is 1 + u ("linear", the regression estimator), exp(u) ("raking"), or a
                logistic curve between the `bounds` ("logit").
            variance: c, the variance of a row about the regression.

        >>> adjusted = design.calibrate({"1": 62e6, "age": 3.3e9})
        >>> adjusted.total("age").table["se"].to_list()
        [0.0]
        """
        return self._adjusted(Calibration.of(totals, distance, bounds, variance))

    def poststratify(self, by: Variables, totals: object) -> Self:
        """Weights w·N/N̂, for the count N and the estimate N̂ of the row's cell.

        `totals` is {category: count}, or a source with the `by` columns and `total`.

        >>> design.poststratify("sex", {"female": 32e6, "male": 30e6}).describe().steps["n"][0]
        12000
        """
        return self._adjusted(
            Calibration([Margin.of(as_key("by", by or []), totals)], {}, "linear")
        )

    def rake(self, margins: ControlTotals) -> Self:
        """Weights w·exp(x'λ) that meet every margin, as iterative proportional fitting gives.

        >>> margins = {"sex": {"female": 32, "male": 30}, "age >= 65": {False: 45, True: 17}}
        >>> round(design.rake(margins).describe().total_weight)
        62
        """
        return self.calibrate(margins, distance="raking")

    def adjust_nonresponse(self, responded: str, *, by: Variables | None = None) -> Self:
        """Respondents' weights times Σ w / Σ w·r in their class. The others' become zero.

        >>> design.adjust_nonresponse("visits > 0", by="region").describe().n
        10185
        """
        return self._adjusted(Nonresponse(responded, as_key("by", by)))

    def trim(self, *, upper: float | None = None, lower: float | None = None) -> Self:
        """Weights min(max(k·w, lower), upper), with k such that their total stays the same.

        >>> design.trim(upper=15_000).describe().max_weight
        15000.0
        """
        return self._adjusted(Trimming(lower, upper))

    def impute(
        self, y: Variables, *, by: Variables | None = None, count: int = 5, seed: int | None = None
    ) -> list[Self]:
        """Designs in which each missing `y` is copied from a donor in its class, for `pool`.

        A donor's chance is proportional to w·e, where e is exponential and drawn afresh for each
        design. That is the Bayesian bootstrap, which makes the imputation proper. Donors come from
        any PSU, so where much of a clustered variable is missing, standard errors are too small.

        >>> people = sd.query("SELECT *, if(visits > 0, bmi, NULL) AS y FROM t", t="survey.parquet")
        >>> designs = sd.Design(people, weight="weight").impute("y", by="race", seed=1)
        >>> sd.pool(designs).mean("y").table["n"][0]
        12000
        """
        seed = secrets.randbelow(2**31) if seed is None else seed
        spec = self._only("impute")
        sources = imputations(spec, as_list(y, "y"), as_list(by, "by"), count, seed)
        return [self._changed(replace(spec, source=source, memory=Memory())) for source in sources]

    def write_weights(self, path: str | os.PathLike[str], *, keep: Variables | None = None) -> None:
        """Write each row's `keep` columns, final `weight`, and `replicate1`, ... as Parquet.

        >>> design.trim(upper=15_000).write_weights("weights.parquet", keep=["stratum", "psu"])
        """
        self._only("write_weights")
        self._run(FinalWeights(path, as_key("keep", keep)))

    def _run(self, analysis: Analysis[Any, Result]) -> Result:
        result: Result = self._runner(self._specs, analysis)
        return result

    def _estimates(
        self, estimator: Estimator, by: Variables | None, confidence: float
    ) -> Estimates:
        return self._run(Estimation(estimator, as_list(by, "by"), confidence))

    def _look(self, work: Callable[[Dataset], Result]) -> Result:
        """At the first imputation, if there are several."""
        seen: Result = run(self._specs[0], Look(work))
        return seen

    def _only(self, method: str) -> DesignSpec:
        if is_pooled(self):
            raise DesignError(
                f"{method}() is for a single sample, and this design has {len(self._specs)} "
                "imputations. Call it on the design that they were made from."
            )
        return self._specs[0]

    def _adjusted(self, step: Step) -> Self:
        if any(conditions_in(spec.derivations) for spec in self._specs):
            raise DesignError(
                "After where(), it is unclear whether an adjustment is meant for the domain or the "
                "whole sample. Adjust first, and then call where(). To adjust a subpopulation "
                "alone, give the other rows no weight, as in weight='w * (age >= 20)'."
            )

        def adjusted(given: SamplingPlan, assignments: tuple[Assign, ...]) -> SamplingPlan:
            return Weighted.after(given, StepOnAssigned(step, assignments) if assignments else step)

        return self._resampled(adjusted)

    def _multistage(self, method: str, plan: SamplingPlan) -> Multistage:
        if not isinstance(plan, Multistage):
            raise DesignError(f"{method}() starts from a plain sd.Design, and this is {self!r}.")
        return plan

    def _resampled(self, change: _PlanChange, *, uses_variables: bool = True) -> Self:
        """Imputations that shared a plan still do, unless it can see their differences."""
        shared, specs = cache(change), []
        for spec in self._specs:
            assignments = assignments_in(spec.derivations) if uses_variables else ()
            specs.append(replace(spec, plan=shared(spec.plan, assignments)))
        return self._changed(*specs)

    def _changed(self, *specs: DesignSpec) -> Self:
        changed = copy.copy(self)
        changed._specs = specs
        return changed


def is_pooled(design: DesignBuilder) -> bool:
    return len(design._specs) > 1


def asking_only(design: DesignBuilder) -> Any:
    """A copy whose estimators each give a Request, so that several can be run together."""
    asking = copy.copy(design)
    asking._runner = lambda specs, analysis: Request(specs[0], analysis)
    return asking


def _by_name(
    mapping: Mapping[str, _Given] | None, keywords: dict[str, _Given]
) -> dict[str, _Given]:
    if not isinstance(mapping, Mapping | None):
        raise ExpressionError(f"Give name=expression, or a dict of them, not {mapping!r}.")
    if twice := (mapping or {}).keys() & keywords.keys():
        raise ExpressionError(f"{listing(sorted(twice))} is given twice. Give it once.")
    check_names(named := {**(mapping or {}), **keywords})
    return named
