"""Hung's regression estimators of a total, with a model's predictions as the auxiliary variable."""

from dataclasses import dataclass
from functools import partial
from typing import Literal, get_args

import numpy as np
import polars as pl

from svyduck.analysis.base import Origin
from svyduck.analysis.formulas import Formulas
from svyduck.analysis.tally import Tally
from svyduck.designs.spec import DesignSpec
from svyduck.engines.log import Log
from svyduck.engines.templates import aggregate, select
from svyduck.errors import DesignError, ExpressionError, SourceError, check_choice
from svyduck.inference.arrays import Array
from svyduck.models.base import Model, Refit
from svyduck.results.context import Context
from svyduck.results.estimates import Estimates, from_covariance
from svyduck.sources.dataset import Dataset, open_dataset
from svyduck.sources.query import as_source

Pooling = Literal["combined", "separate"]
_MISMATCH = "the frame and the weighted sample differ by over 10 standard errors: se is too small"
_FEW_PSUS = "slopes from as few as {} PSUs: se is too small, and adjust=True allows for that"
# A slope from n PSUs leaves about (n - 3)/(n - 1) of the true variance, which is 0.9 here.
_ENOUGH_PSUS = 21


@dataclass(frozen=True)
class _Population:
    """What the population's frame gave."""

    totals: pl.DataFrame
    """Of the predictions, by stratum if they are wanted so."""
    key_count: int
    psus: int | None
    log: Log


def assisted_total(
    model: Model, origin: Origin, context: Context, source: object, kind: Pooling, adjust: bool
) -> Estimates:
    check_choice("kind", kind, get_args(Pooling))
    population = _sum_population(model, origin.design(), source, by_stratum=kind == "separate")
    work = partial(_assist, population, len(model.coefficients.theta), kind, adjust)
    (estimate, variance, note), log = model.on_rows(origin, "assisted_total", work)
    scales = {"total": 1.0}
    if population.psus:
        scales["mean_per_psu"] = 1 / population.psus
    title = f"{kind.capitalize()} regression estimator from"
    context = context.retitled(title, population.log + log)
    factors = np.array(list(scales.values()))
    covariance = variance * np.outer(factors, factors)
    return from_covariance([*scales], estimate * factors, covariance, context, [note] * len(scales))


def _assist(
    population: _Population, q: int, kind: Pooling, adjust: bool, refit: Refit
) -> tuple[float, float, str | None]:
    """The total, its variance, and any note. The model has q parameters."""
    rows, keys, strata = refit.fitted(), list[str](), pl.DataFrame({"factor": [1.0]})
    if kind == "separate" or adjust:
        keys, strata = _strata(refit, q, kind, adjust)
    note = _few_psus(strata) if kind == "separate" and not adjust else None
    grouped = keys if kind == "separate" else []
    groups = _regress(refit, rows, grouped)
    known = _match(groups, population, grouped)
    estimate = float((groups["y"] + groups["slope"] * (known - groups["mu"])).sum())
    # The variance leaves out the slope's error, which is safe only while Z - Ẑ is sampling error.
    allowed = 10 * float(groups["of_mu"].sum()) ** 0.5 + 1e-6 * abs(known.sum())
    if abs(known.sum() - float(groups["mu"].sum())) > allowed:
        note = _MISMATCH

    if grouped:
        strata = strata.join(groups, on=grouped)
    else:
        strata = strata.with_columns(slope=groups["slope"][0])
    table = refit.sample.session.attach("slopes", strata.select(*keys, "factor", b="slope"))
    join = f"JOIN {table} USING ({', '.join(keys)})" if keys else f"CROSS JOIN {table}"
    tally = Tally()
    formulas = Formulas([tally.total("(y - b * mu) * sqrt(factor)")])
    totals = tally.run(refit.sample, f"(SELECT * FROM {rows} {join})")
    return estimate, totals.variances(formulas).values.item(), note


def _few_psus(strata: pl.DataFrame) -> str | None:
    fewest = min(strata.filter("adds_variance")["psus"], default=_ENOUGH_PSUS)
    return _FEW_PSUS.format(fewest) if fewest < _ENOUGH_PSUS else None


def _sum_population(
    model: Model, spec: DesignSpec, source: object, by_stratum: bool
) -> _Population:
    strata, psu = spec.plan.first_stage
    try:
        with open_dataset(frame := as_source(source), spec.engine) as dataset:
            dataset.follow(spec.derivations)
            dataset.session.announce("Summing the population")
            keys = _keys(dataset, strata if by_stratum else [], "group")
            dataset.restrict_to_domain(keys)
            predictions = model.predictions(dataset, "assisted_total", list(keys))
            mu = predictions.each[0].value
            usable = f"count(CASE WHEN isfinite({mu}) AND {predictions.determined} THEN 1 END)"
            sums = {"known": f"fsum({mu})", "size": "count(*)", "usable": usable}
            totals = dataset.session.fetch(aggregate(predictions.rows, sums, list(keys)))
            size = int(totals["size"].sum())
            unknown = size - int(totals["usable"].sum())
            psus = _count_psus(dataset, [*strata, *psu]) if psu else None if psu is None else size
    except ExpressionError as error:
        raise ExpressionError(f"In the population: {error}") from None
    if not size:
        raise SourceError("The population has no rows in the domain.")
    if unknown:
        raise SourceError(
            f"{unknown:,} of the population's {size:,} rows have no prediction: a predictor is "
            "missing or out of range, or the sample lacks its combination of values. "
            "Fill them in, or simplify the model."
        )
    return _Population(totals, len(keys), psus, Log(tuple(dataset.session.statements), (frame,)))


def _keys(dataset: Dataset, texts: list[str], name: str) -> dict[str, str]:
    variables = (dataset.unassigned().variable(text, exact=True) for text in texts)
    return {f"svyduck_{name}{j}": key.as_key("stratum or PSU") for j, key in enumerate(variables)}


def _count_psus(dataset: Dataset, texts: list[str]) -> int | None:
    """None unless the population names every row's PSU."""
    try:
        keys = _keys(dataset, texts, "unit")
    except ExpressionError:
        return None
    units = f"(SELECT DISTINCT * FROM {select(dataset.rows, keys)})"
    named = " AND ".join(f"{key} IS NOT NULL" for key in keys)
    count, complete = dataset.session.fetch(
        aggregate(units, {"psus": "count(*)", "complete": f"bool_and({named})"})
    ).row(0)
    return int(count) if complete else None


def _strata(refit: Refit, q: int, kind: str, adjust: bool) -> tuple[list[str], pl.DataFrame]:
    """The strata's keys, and the factor (n - 1)/(n - q - 1) of each that has rows in the model."""
    keys, table = refit.sample.first_stage_strata(refit.rows)
    needed = max(q + 2 if adjust else 0, 3 if kind == "separate" else 0)
    short = table.filter(pl.col("adds_variance") & (pl.col("psus") < needed))
    if len(short):
        option = "adjust=True" if adjust else "kind='separate'"
        raise DesignError(
            f"{option} needs {needed} PSUs in each stratum, but {short['name'][0]} has "
            f"{short['psus'][0]}. Merge strata, or use kind='combined' without adjust."
        )
    factor = pl.when(adjust & pl.col("adds_variance")).then(
        (pl.col("psus") - 1) / (pl.col("psus") - q - 1)
    )
    return keys, table.with_columns(factor=factor.otherwise(1.0))


def _regress(refit: Refit, rows: str, keys: list[str]) -> pl.DataFrame:
    """By group: the totals of y and mu, and the slope Cov(Ŷ, Ẑ)/Var(Ẑ) that minimizes variance."""
    tally = Tally()
    y, mu = tally.total("y"), tally.total("mu")
    formulas = Formulas([y, mu, y - mu])
    totals = tally.run(refit.sample, rows, keys)
    of_y, of_mu, of_gap = totals.variances(formulas).values.reshape(-1, 3).T
    values = formulas.evaluate(totals.values)
    # Where Ẑ cannot vary, as in a census, the slope does not matter.
    varies = of_mu > (1e-12 * values[:, 1]) ** 2
    slope = np.divide(of_y + of_mu - of_gap, 2 * of_mu, out=np.ones(len(values)), where=varies)
    return totals.groups.with_columns(y=values[:, 0], mu=values[:, 1], slope=slope, of_mu=of_mu)


def _match(groups: pl.DataFrame, population: _Population, keys: list[str]) -> Array:
    """The population's total of predictions for each of the sample's groups."""
    width = population.key_count
    known = {row[:width]: row[width] for row in population.totals.rows()}
    sampled = [row[:width] for row in groups.select(*keys, "y").rows()]
    for strata, others, lack in ((sampled, known, "population"), (known, set(sampled), "sample")):
        if absent := [key for key in strata if key not in others]:
            raise DesignError(
                f"The stratum {', '.join(map(repr, absent[0]))} has no rows in the {lack}. "
                "Give both the same labels, or use kind='combined'."
            )
    return np.array([known[key] for key in sampled])
