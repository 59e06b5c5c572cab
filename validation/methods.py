"""What is done with each sample. A method yields a name and a Trial for each row of the results."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import polars as pl
import truths
from population import FEW_STRATA, LARGE, SMALL, Population

import svyduck as sd
from svyduck.inference.hypotheses import TAILS, rao_scott

MODEL, CURVE, START = "sick ~ x + C(group)", "y ~ a * x ^ b", {"a": 5, "b": 1}


@dataclass(frozen=True)
class Trial:
    kind: str
    hit: bool
    """Whether the limits hold the true value, or the test rejects a true null at 5%."""
    error: float | None = None
    variance: float | None = None


def limits(result: sd.Estimates, truth: float, row: int = 0) -> Trial:
    found = result.table.row(row, named=True)
    hit = found["lower"] <= truth <= found["upper"]
    return Trial("limits", bool(hit), found["estimate"] - truth, found["se"] ** 2)


def size(test) -> Trial:
    return Trial("test", bool(test.p_value < 0.05))


@dataclass(frozen=True)
class Draw:
    population: Population
    rows: pl.DataFrame
    engine: sd.DuckDB
    number: int

    def design(self, rows: pl.DataFrame | None = None) -> sd.Design:
        rows = self.rows if rows is None else rows
        return sd.Design(rows, strata="stratum", psu="psu", weight="weight", engine=self.engine)


def descriptive(draw):
    people, design = draw.population, draw.design()
    domain = design.where('"group" = 3').mean("y")
    yield "mean in a clustered domain", limits(domain, people["y"][people["group"] == 3].mean())
    found = design.quantile("y", [0.5, 0.9])
    for row, (name, q) in enumerate([("median", 0.5), ("ninth decile", 0.9)]):
        yield name, limits(found, np.quantile(people["y"], q, method="inverted_cdf"), row)


def logistic(draw):
    truth, df = draw.population.logit, draw.population.plan.df
    fit = draw.design().glm(MODEL, family="binomial")
    yield f"logistic slope, {df} df", limits(fit, truth[1], 1)
    # The tails share one statistic, so one refit serves them all.
    test = fit.test("C(group)", null=list(truth[2:]))
    effects = np.array(test.design_effects)
    for tail in TAILS:
        outcome = rao_scott("", test.statistic * effects.sum(), effects, fit.table["df"][0], tail)
        assert tail != TAILS[0] or np.isclose(outcome.p_value, test.p_value)
        yield f"Rao-Scott, {tail} tail, {df} df", size(outcome)
    for method, name in (("wald", "Wald"), ("adjusted-wald", "adjusted Wald")):
        yield f"{name}, {df} df", size(fit.test("C(group)", null=list(truth[2:]), method=method))


def probit(draw):
    fit = draw.design().glm(MODEL, family="binomial", link="probit")
    yield "probit slope", limits(fit, draw.population.probit[1], 1)


def inverted(draw):
    truth = draw.population.logit[1]
    fit = draw.design().glm(MODEL, family="binomial")
    for method in ("score", "likelihood"):
        hit = limits(fit.intervals(method, terms="x"), truth).hit
        yield f"{method} limits for the logistic slope", Trial("limits", hit)


def r_squared(draw):
    yield "R²", limits(draw.design().glm("y ~ x").r_squared(), draw.population.r_squared)


@cache
def _frame(population: Population):
    return population.people.select("stratum", "x").to_arrow()


def assisted(draw):
    people, fit = draw.population, draw.design().nls(CURVE, start=START)
    usual = people.plan == LARGE
    if usual:
        yield "nls exponent", limits(fit, people.curve[1], 1)
    for kind in ("combined", "separate")[not usual :]:
        found = fit.assisted_total(_frame(people), kind=kind)
        name = f"{kind} assisted total, {people.plan.psus} PSUs a stratum"
        yield name, limits(found, people["y"].sum())


def adjusted(draw):
    people, fit = draw.population, draw.design().nls(CURVE, start=START)
    found = fit.assisted_total(_frame(people), kind="separate", adjust=True)
    yield "separate assisted total, 5 PSUs a stratum, adjusted", limits(found, people["y"].sum())


def _with_nonresponse(draw):
    return draw.design(draw.rows.with_columns(y=pl.when("responded").then("y")))


def raking(draw):
    people = draw.population
    design = _with_nonresponse(draw).adjust_nonresponse("responded", by="group")
    found = design.rake({name: people.counts(name) for name in ("sex", "band")}).mean("y")
    yield "mean, raked after nonresponse", limits(found, people["y"].mean())


def imputation(draw):
    designs = _with_nonresponse(draw).impute("y", by=["group", "band"], seed=draw.number)
    found = sd.pool([design.mean("y") for design in designs])
    yield "mean of 5 imputations", limits(found, draw.population["y"].mean())


def two_phase(draw):
    design = draw.design(draw.rows.with_columns(y=pl.when("measured").then("y")))
    found = design.two_phase("measured", strata="band").ratio("y", "x", total="phase1")
    yield "two-phase ratio total", limits(found, draw.population["y"].sum())


def tables(draw):
    design = draw.design()
    yield "Wilcoxon", size(design.ranktest("y", "arm"))
    fit = design.loglinear("arm + band + sick + band:sick + arm:band")
    yield "log-linear, Rao-Scott", size(fit.test("arm:band"))
    yield "log-linear, Wald", size(fit.test("arm:band", method="wald"))


def margins(draw):
    fit = draw.design().glm(MODEL, family="binomial")
    yield "predictive margin", limits(fit.margins({"group": [4]}), truths.margin())
    fit = draw.design().glm(f"sick ~ rcs(x, {truths.KNOTS})", family="binomial")
    curve = fit.curve("x", at=truths.CURVE_AT, reference=truths.CURVE_FROM)
    yield "a point on a spline", limits(curve, truths.curve())


def outcomes(draw):
    design, (slope, theta) = draw.design(), truths.negative_binomial()
    yield "multinomial slope", limits(design.multinomial("level ~ x"), truths.multinomial(), 5)
    yield "ordinal slope", limits(design.ordinal("level ~ x"), truths.ordinal())
    fit = design.glm("visits ~ x", family="negative-binomial")
    yield "negative binomial slope", limits(fit, slope, 1)
    yield "negative binomial θ", limits(fit, theta, 2)


def cox(draw):
    # In the population, arm has no effect at any time, so the slope is that of x alone.
    fit = draw.design().cox("Surv(time, died) ~ x + arm", ties="breslow")
    yield "Cox slope", limits(fit, truths.cox())
    p_value = fit.test_proportional().filter(term="arm")["p_value"].item()
    yield "proportional hazards", Trial("test", p_value < 0.05)


def kaplan_meier(draw):
    curves = draw.design().survival("time", "died", at=truths.TIME)
    yield "Kaplan-Meier survival", limits(curves, truths.kaplan_meier()[0])
    yield "median survival time", limits(curves.quantile(0.5), truths.kaplan_meier()[1])


POOR = "avg(income < 0.6 * median(income))"


def incomes(draw):
    truth = truths.incomes()
    found = draw.design().inequality("income", ["gini", "s80s20"])
    yield "Gini", limits(found, truth["gini"])
    yield "quintile share ratio", limits(found, truth["s80s20"], 1)
    rate = draw.design().poverty("income", "0.6 * median(income)")
    yield "poverty rate, at 60% of the median", limits(rate, truth["rate"])


def pooled_test(draw):
    designs = _with_nonresponse(draw).impute("y", by=["group", "band"], seed=draw.number)
    yield "pooled over 5 imputations", size(sd.pool(designs).glm("y ~ arm").test("arm"))


def replicates(draw):
    fit = draw.design().replicate("jackknife").glm("sick ~ x + C(group)", family="binomial")
    yield "logistic slope, jackknife", limits(fit, draw.population.logit[1], 1)
    design = draw.design().replicate("bootstrap", count=80, seed=draw.number)
    yield (
        "poverty rate, 80 bootstrap replicates",
        limits(design.estimate(POOR), truths.incomes()["rate"]),
    )


_ONCE = (descriptive, logistic, probit, inverted, r_squared, assisted, adjusted, raking)
METHODS = {method.__name__: (method, LARGE) for method in (*_ONCE, imputation, two_phase, tables)}
METHODS |= {"logistic_small": (logistic, SMALL), "assisted_few": (assisted, FEW_STRATA)}
_LATER = (margins, outcomes, cox, kaplan_meier, incomes, pooled_test, replicates)
METHODS |= {method.__name__: (method, LARGE) for method in _LATER}
