"""How well a model of a yes-or-no response is calibrated, and how well it discriminates."""

from dataclasses import replace
from functools import partial

import numpy as np

from svyduck.analysis.base import Origin
from svyduck.analysis.formulas import Formulas
from svyduck.analysis.tally import Tally
from svyduck.designs.base import Variance
from svyduck.designs.replicates.variance import ReplicateSample
from svyduck.engines.templates import aggregate, layered, render
from svyduck.errors import SvyduckError
from svyduck.estimators.quantile_search import search_of_shares
from svyduck.expressions.calculus import leaf
from svyduck.expressions.quoting import balanced_sum, double
from svyduck.inference.arrays import Array
from svyduck.inference.hypotheses import Evidence, Outcome, Untestable, wald
from svyduck.inference.tails import f_tail
from svyduck.models.base import Model, Refit
from svyduck.results.context import Context
from svyduck.results.estimates import Estimates, from_covariance
from svyduck.results.hypothesis_test import HypothesisTest, Poolable
from svyduck.totals.vector import Factor

MAX_GROUPS = 100


def goodness_of_fit(model: Model, origin: Origin, context: Context, groups: int) -> HypothesisTest:
    _require_binary(model, "goodness_of_fit")
    if isinstance(groups, bool) or not isinstance(groups, int) or not 3 <= groups <= MAX_GROUPS:
        raise SvyduckError(f"groups={groups!r} must be a whole number from 3 to {MAX_GROUPS}.")
    work = partial(_mean_residuals, groups)
    (means, variance), log = model.on_rows(origin, "goodness_of_fit", work)
    count, k = len(means), context.df
    if count < 3:
        raise Untestable(f"The predictions fall into {count} groups, and the test needs 3 or more.")
    if k < count:
        raise Untestable(
            f"{count} groups need more degrees of freedom than {k:g}. Use fewer groups."
        )
    evidence = Evidence(means, variance.values)
    statistic = wald(*evidence, k, adjusted=False).statistic * (1 - (count - 2) / k)
    df = count - 1, k - count + 2
    outcome = Outcome("Archer-Lemeshow goodness of fit", statistic, *df, f_tail(statistic, *df))
    remarks = [f"Note: {variance.note}"] if variance.note else []
    if count < groups:
        remarks.append(f"Tied predictions leave {count} of the {groups} groups")
    *captions, used = context.captions
    poolable = Poolable(evidence, k, adjusted=True)
    return HypothesisTest("mean residuals", outcome, [*captions, *remarks, used], log, poolable)


def _mean_residuals(groups: int, refit: Refit) -> tuple[Array, Variance]:
    """In each band of the predictions that has a row."""
    rows, tally, levels = refit.fitted(), Tally(), np.arange(1, groups) / groups
    search = search_of_shares(refit.sample, rows, "mu")
    cuts = np.unique(search.quantiles(np.zeros(len(levels), dtype=np.int64), levels))
    band = balanced_sum(["1", *(f"CAST(mu > {double(cut)} AS INTEGER)" for cut in cuts)])
    bands = (Factor("band", len(cuts) + 1),)
    residuals, sizes = tally.totals("y - mu", factors=bands), tally.totals(factors=bands)
    totals = tally.run(refit.sample, layered(rows, [{"band": band}]))
    pairs = zip(residuals, sizes, strict=True)
    means = Formulas([leaf(total) / leaf(size) for total, size in pairs if totals.values[0, size]])
    return means.evaluate(totals.values)[0], totals.covariance(means, np.arange(len(means.nodes)))


def auc(model: Model, origin: Origin, context: Context) -> Estimates:
    _require_binary(model, "auc")
    (area, variance), log = model.on_rows(origin, "auc", _area)
    context = replace(context.retitled("Area under the ROC curve of", log), note=variance.note)
    return from_covariance(["auc"], np.array([area]), variance.values.reshape(1, 1), context)


def _area(refit: Refit) -> tuple[float, Variance]:
    """A fraction counts as a case and a control, which share its weight."""
    sample, session, rows = refit.sample, refit.sample.session, refit.fitted()
    session.announce("Ranking")
    table = session.store("roc", render("roc", rows=rows, weight="w", curve="0"))
    area = session.fetch(aggregate(table, _AREA)).item()
    if isinstance(sample, ReplicateSample):
        areas = np.full(len(sample.scaling.scales), np.nan)
        for chosen in sample.batches():
            expanded = sample.expand(rows, chosen)
            curves = render("roc", rows=expanded, weight="replicate_weight", curve="replicate")
            each = session.fetch(aggregate(f"({curves})", _AREA, ["curve"]))
            areas[chosen[each["curve"].to_numpy() - 1]] = each["area"].to_numpy()
        deviations = sample.scaling.deviations(np.array([area]), areas[:, None])
        note = sample.scaling.note(int((~np.isfinite(areas)).sum()))
        return area, Variance((deviations**2).sum(axis=0), [note])

    # A case's influence is its rank among the controls, and a control's its rank among the cases.
    tally, excess = Tally(), f"- {double(area)}"
    of_case = f"y * (controls_below {excess}) / all_cases"
    of_control = f"(1 - y) * (cases_above {excess}) / all_controls"
    influence = Formulas([tally.total(f"{of_case} + {of_control}")])
    totals = tally.run(sample, f"(SELECT * FROM {rows} JOIN {table} USING (mu))")
    return area, totals.variances(influence)


_AREA = {"area": "sum(cases * controls_below / all_cases)"}


def _require_binary(model: Model, method: str) -> None:
    if not model.is_binary:
        raise model.refusal(method, "It is for family='binomial'.")
