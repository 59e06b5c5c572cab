"""The methods that make one design from another."""

import copy
import os
import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

from svyduck.analysis.base import Analysis, Result
from svyduck.analysis.run import Request, run
from svyduck.designs.base import SamplingPlan
from svyduck.designs.multistage import Multistage
from svyduck.designs.replicates.made import MadeMethod, MadeReplicates
from svyduck.designs.spec import DesignSpec
from svyduck.designs.stages import as_key
from svyduck.designs.two_phase import TwoPhase
from svyduck.engines.duckdb_engine import DuckDB
from svyduck.engines.spark.session import is_spark_frame
from svyduck.errors import DesignError, ExpressionError, SvyduckError, as_list
from svyduck.estimators.final_weights import FinalWeights
from svyduck.sources.memory import Memory
from svyduck.sources.query import as_source
from svyduck.weighting.calibration import Calibration, Distance
from svyduck.weighting.chain import Step
from svyduck.weighting.imputation import imputations
from svyduck.weighting.margins import Margin
from svyduck.weighting.nonresponse import Nonresponse
from svyduck.weighting.trimming import Trimming
from svyduck.weighting.weighted import Weighted

Variables = str | Sequence[str]
ControlTotals = Mapping[str | tuple[str, ...], object]


class DesignBuilder:
    """A design, which never changes, with the methods that make others from it."""

    _runner: Callable[[DesignSpec, Analysis[Any, Any]], Any] = staticmethod(run)

    def __init__(self, source: object, plan: SamplingPlan, engine: DuckDB | None) -> None:
        if not isinstance(engine, DuckDB | None):
            raise SvyduckError(f"engine={engine!r} must be sd.DuckDB(...).")
        self._spec = DesignSpec(as_source(source), engine or DuckDB(), plan)
        if is_spark_frame(self._spec.source.host) and self._spec.engine != DuckDB():
            raise SvyduckError("A Spark DataFrame runs on its own session. Leave engine= out.")

    def __repr__(self) -> str:
        spec = self._spec
        domain = "".join(f".where({condition!r})" for condition in spec.conditions)
        return f"{type(self).__name__}({spec.source}, {spec.plan}){domain}"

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
        return self._changed(replace(self._spec, conditions=(*self._spec.conditions, condition)))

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
        given = self._spec.plan
        base = self._multistage("replicate", given.base if isinstance(given, Weighted) else given)
        made = MadeReplicates(base, method, count, seed, rho)
        return self._resampled(replace(given, base=made) if isinstance(given, Weighted) else made)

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
        if isinstance(self._spec.plan, Weighted):
            raise DesignError("The first phase cannot be adjusted. Call two_phase() before that.")
        first = self._multistage("two_phase", self._spec.plan)
        return self._resampled(TwoPhase(first, selected, as_key("strata", strata), probability))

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
        >>> sd.pool([one.mean("y") for one in designs]).table["n"][0]
        12000
        """
        seed = secrets.randbelow(2**31) if seed is None else seed
        sources = imputations(self._spec, as_list(y, "y"), as_list(by, "by"), count, seed)
        specs = (replace(self._spec, source=source, memory=Memory()) for source in sources)
        return [self._changed(spec) for spec in specs]

    def write_weights(self, path: str | os.PathLike[str], *, keep: Variables | None = None) -> None:
        """Write each row's `keep` columns, final `weight`, and `replicate1`, ... as Parquet.

        >>> design.trim(upper=15_000).write_weights("weights.parquet", keep=["stratum", "psu"])
        """
        self._run(FinalWeights(path, as_key("keep", keep)))

    def _run(self, analysis: Analysis[Any, Result]) -> Result:
        result: Result = self._runner(self._spec, analysis)
        return result

    def _adjusted(self, step: Step) -> Self:
        if self._spec.conditions:
            raise DesignError(
                "After where(), it is unclear whether an adjustment is meant for the domain or the "
                "whole sample. Adjust first, and then call where(). To adjust a subpopulation "
                "alone, give the other rows no weight, as in weight='w * (age >= 20)'."
            )
        return self._resampled(Weighted.after(self._spec.plan, step))

    def _multistage(self, method: str, plan: SamplingPlan) -> Multistage:
        if not isinstance(plan, Multistage):
            raise DesignError(f"{method}() starts from a plain sd.Design, and this is {self!r}.")
        return plan

    def _resampled(self, plan: SamplingPlan) -> Self:
        return self._changed(replace(self._spec, plan=plan))

    def _changed(self, spec: DesignSpec) -> Self:
        changed = copy.copy(self)
        changed._spec = spec
        return changed


def asking_only(design: DesignBuilder) -> Any:
    """A copy whose estimators each give a Request, so that several can be run together."""
    asking = copy.copy(design)
    asking._runner = Request
    return asking
