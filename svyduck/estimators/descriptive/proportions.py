"""The shares of a variable's categories, and of a table's cells."""

import math
from functools import partial

import numpy as np
import polars as pl

from svyduck.estimators.descriptive.computation import Computation, Formulas
from svyduck.estimators.descriptive.moments import add_deff
from svyduck.estimators.descriptive.standard import Averages, Standard
from svyduck.estimators.descriptive.tally import Tally
from svyduck.expressions.calculus import constant
from svyduck.inference.arrays import Array
from svyduck.inference.intervals import proportion_limits
from svyduck.results.columns import noted, with_figures


def prepare_proportions(
    ys: list[str], interval: str, deff: str | None, standard: Standard | None, tally: Tally
) -> Computation:
    coded = tally.coded([*ys, *([standard.variable] if standard else [])])
    averages, variables = Averages(tally, standard, coded), coded[: len(ys)]
    known = [averages.among(one.known) for one in variables]
    shares = [averages.of_cells("1", k, (v.factor,)) for v, k in zip(variables, known, strict=True)]
    cells = [tally.totals("1", averages.among("TRUE"), (v.factor,)) for v in variables]
    own_sizes = [tally.total("1", where) for where in known] if deff else []
    own_counts = [tally.count(where) for where in known]
    class_counts = [averages.count_classes(where) for where in known]
    totals = tally.run()

    nodes, owners, parts = [], [], []
    as_text = len({one.categories.type.kind for one in variables}) > 1
    for k, one in enumerate(variables):
        present = np.flatnonzero(totals.values[:, cells[k]].any(axis=0)).tolist()
        found = one.categories.subset(present)
        values = (
            pl.Series(found.labels, dtype=pl.String)
            if as_text
            else found.values(tally.dataset.session)
        )
        # A variable with no values keeps a row, to say so.
        nodes += [shares[k][place] for place in present] or [constant(math.nan)]
        owners += [k] * max(len(present), 1)
        category = values if present else values.clear(1)
        parts.append(pl.DataFrame({"term": one.text, "category": category}))
    work = Computation(
        f"Proportions, with {interval} limits",
        tally.labels(totals.groups),
        totals,
        Formulas(nodes),
        pl.concat(parts, how="vertical_relaxed"),
        [own_counts[k] for k in owners],
        proportions=True,
    )
    averages.complete(work)
    work.simple_variances = averages.simple_variances(work, [class_counts[k] for k in owners])
    work.finish.append(partial(add_limits, interval, simple_variances=work.simple_variances))
    if deff:
        p, size = work.estimates(), Formulas(own_sizes).evaluate(totals.values)[:, owners].ravel()
        work.finish.append(partial(add_deff, deff, p * (1 - p), size))
    return work


def add_limits(
    interval: str, figures: pl.DataFrame, confidence: float, simple_variances: Array | None = None
) -> pl.DataFrame:
    p, se, df, n = (figures[c].cast(pl.Float64).to_numpy() for c in ("estimate", "se", "df", "n"))
    se = se * (p * (1 - p) != 0)
    lower, upper = proportion_limits(interval, p, se, df, n, confidence, simple_variances)
    figures = with_figures(figures, se=se, lower=lower, upper=upper)
    figures = noted(figures, (p < 0) | (p > 1), "outside 0 to 1, because of negative weights")
    reason = "no logit limits at 0 or 1: use interval='korn-graubard'"
    return noted(
        figures, np.isnan(lower), reason if interval == "logit" else "too few rows for limits"
    )
