"""The kinds of design that a user constructs."""

import copy
from collections.abc import Sequence

from svyduck.api.survey import Survey
from svyduck.designs.multistage import Lonely, Multistage
from svyduck.designs.pps import PpsVariance, UnequalProbabilities
from svyduck.designs.replicates.supplied import Centre, SuppliedMethod, SuppliedReplicates
from svyduck.designs.stages import Stage
from svyduck.engines.duckdb_engine import DuckDB
from svyduck.errors import DesignError
from svyduck.sources.query import as_source


class Design(Survey):
    """A stratified, clustered sample, with variances by Taylor linearization.

    The variance of a total is Σₕ (1 - fₕ)·nₕ/(nₕ - 1)·Σᵢ (tₕᵢ - t̄ₕ)², where tₕᵢ are the weighted
    totals of the nₕ PSUs of stratum h, plus a term for each later `Stage`.
    Nothing is read until an estimate is asked for, and no rows are kept between estimates.

    Args:
        source: file paths, a Polars, pandas or Arrow table, a DuckDB relation, or `query`.
        weight: the sampling weight. Without it, weights come from `fpc`.
        strata, psu: a variable, or a list that makes one key. By default there is one stratum,
            and each row is a PSU.
        fpc: the number of PSUs in the stratum's population, or the sampling fraction if no
            value exceeds 1. It may be a number. Without it, PSUs count as drawn with replacement.
        substages: the later stages, in order.
        lonely: for a stratum with one PSU: "error", "certainty", "adjust" or "average".
        df: degrees of freedom, in place of PSUs minus strata.
        engine: `DuckDB` settings.

    >>> import svyduck as sd
    >>> design = sd.Design("survey.parquet", strata="stratum", psu="psu", weight="weight")
    >>> design.describe().psus
    60
    """

    def __init__(
        self,
        source: object,
        *,
        weight: str | None = None,
        strata: str | Sequence[str] | None = None,
        psu: str | Sequence[str] | None = None,
        fpc: str | float | None = None,
        substages: Sequence[Stage] = (),
        lonely: Lonely = "error",
        df: float | None = None,
        engine: DuckDB | None = None,
    ) -> None:
        listed = isinstance(substages, list | tuple)
        if not listed or not all(isinstance(stage, Stage) for stage in substages):
            raise DesignError(f"substages must be a list of sd.Stage(...), not {substages!r}.")
        stages = (Stage(psu, strata=strata, fpc=fpc), *substages)
        super().__init__(source, Multistage(weight, stages, lonely, df), engine)


class ReplicateDesign(Survey):
    """A sample that comes with replicate weights.

    Each estimate is made again under every replicate, and its variance is
    scale·Σ factorᵣ·(θᵣ - centre)². The df are R - 1, for R replicates.

    Args:
        replicates: a list of columns, or a regular expression for their whole names.
        method: sets the scale: "brr" 1/R, "fay" 1/(R(1 - rho)²), "sdr" 4/R, "jk1" (R - 1)/R,
            "jk2" 1, "jkn" 1 with `factors`, or "bootstrap" 1/(R - 1). `scale` overrides it.
        factors: one for each replicate, or one for all.
        center: on the full sample's "estimate", or the replicates' "mean".

    >>> import svyduck as sd
    >>> acs = sd.ReplicateDesign("acs.parquet", weight="WGTP", replicates=r"WGTP\\d+", method="sdr")
    """

    def __init__(
        self,
        source: object,
        *,
        weight: str,
        replicates: str | Sequence[str],
        method: SuppliedMethod | None = None,
        rho: float | None = None,
        scale: float | None = None,
        factors: float | Sequence[float] | None = None,
        center: Centre = "estimate",
        df: float | None = None,
        engine: DuckDB | None = None,
    ) -> None:
        replicates = tuple(replicates) if isinstance(replicates, list) else replicates
        plan = SuppliedReplicates(
            weight, replicates, method, rho, scale, copy.copy(factors), center, df
        )
        super().__init__(source, plan, engine)


class PPSDesign(Survey):
    """A sample drawn without replacement, with unequal inclusion probabilities π.

    With t = y/π, the variance of a total is, within each stratum:

        "brewer"            n/(n - 1)·Σ (1 - πᵢ)(tᵢ - t̄)²
        "horvitz-thompson"  ΣΣ (1 - πᵢπⱼ/πᵢⱼ)·tᵢtⱼ
        "yates-grundy"      Σ over pairs of (πᵢπⱼ/πᵢⱼ - 1)(tᵢ - tⱼ)²

    Args:
        unit: names the sampled units, which may have several rows. By default each row is one.
        joint: for the last two, a source with each pair's `i`, `j` and `probability`.

    >>> import svyduck as sd
    >>> sd.PPSDesign("survey.parquet", probability="1 / weight").describe().df
    11999.0
    """

    def __init__(
        self,
        source: object,
        *,
        probability: str,
        unit: str | Sequence[str] | None = None,
        joint: object = None,
        strata: str | Sequence[str] | None = None,
        variance: PpsVariance = "brewer",
        df: float | None = None,
        engine: DuckDB | None = None,
    ) -> None:
        pairs = None if joint is None else as_source(joint)
        plan = UnequalProbabilities(probability, Stage(unit, strata=strata), pairs, variance, df)
        super().__init__(source, plan, engine)
