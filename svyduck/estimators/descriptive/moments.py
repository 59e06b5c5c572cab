"""Totals, means, ratios, variances and correlations, as formulas in totals."""

import itertools
import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from svyduck.errors import ExpressionError, SvyduckError, check_choice, is_number, listing
from svyduck.estimators.descriptive.centring import Centring, with_centring, without_rounding
from svyduck.estimators.descriptive.computation import Computation, Formulas, terms
from svyduck.estimators.descriptive.standard import Averages, Standard
from svyduck.estimators.descriptive.tally import Tally
from svyduck.estimators.no_rows import no_rows_with
from svyduck.expressions.calculus import Node, call, leaf
from svyduck.expressions.scope import Kind
from svyduck.inference.arrays import Array
from svyduck.results.columns import noted, with_figures


def check_deff(deff: str | None) -> None:
    if deff is not None:
        check_choice("deff", deff, ("wr", "wor"))


def prepare_totals(ys: list[str], deff: str | None, tally: Tally) -> Computation:
    return with_centring(tally, partial(_prepare_sums, ys, deff, None, averaged=False))


def prepare_means(
    ys: list[str], deff: str | None, standard: Standard | None, tally: Tally
) -> Computation:
    return with_centring(tally, partial(_prepare_sums, ys, deff, standard, averaged=True))


def _prepare_sums(
    ys: list[str],
    deff: str | None,
    standard: Standard | None,
    centring: Centring,
    *,
    averaged: bool,
) -> Computation:
    tally = centring.tally
    averages = Averages(tally, standard, tally.coded([standard.variable]) if standard else [])
    values = [tally.number(y) for y in ys]
    known = [averages.among(f"{value} IS NOT NULL") for value in values]
    nodes, means, squares, sizes = [], [], [], []
    for value, where in zip(values, known, strict=True):
        nodes.append(averages.of(value, where) if averaged else tally.total(value))
        if deff:
            centred = centring.centred(value, where)
            means.append(averages.of(centred, where))
            squares.append(averages.of(f"{centred} * {centred}", where))
            sizes.append(tally.total("1", where))
    counts = [tally.count(where) for where in known]
    are_shares = averaged and all(
        tally.dataset.measurement(y).type.kind is Kind.BOOLEAN for y in ys
    )
    class_counts = [averages.count_classes(where) for where in known] if are_shares else []
    totals = tally.run()

    title, groups = "Means" if averaged else "Totals", tally.labels(totals.groups)
    work = Computation(title, groups, totals, Formulas(nodes), terms(ys), counts)
    averages.complete(work)
    if are_shares:
        work.proportions = True
        work.simple_variances = averages.simple_variances(work, class_counts)
    if deff:
        mean, square, size = (
            Formulas(parts).evaluate(totals.values).ravel() for parts in (means, squares, sizes)
        )
        with np.errstate(invalid="ignore", over="ignore"):
            spread = without_rounding(square - mean**2, square)
        work.finish.append(partial(add_deff, deff, spread if averaged else spread * size**2, size))
    return work


@np.errstate(divide="ignore", invalid="ignore")
def add_deff(
    deff: str, spread: Array, size: Array, figures: pl.DataFrame, _: float
) -> pl.DataFrame:
    """Against spread/(n - 1), the variance from a simple random sample of the n rows."""
    n, variance = figures["n"].to_numpy(), figures["se"].to_numpy() ** 2
    unsampled = 1 - n / size if deff == "wor" else np.ones(len(n))
    usable = (unsampled > 1e-9) & (spread > 0) & (n > 1)
    effects = np.where(usable, variance * (n - 1) / (spread * unsampled), np.nan)
    reason = "no deff: the weights sum to no more than n, so use deff='wr'"
    figures = noted(with_figures(figures, deff=effects), unsampled <= 1e-9, reason)
    return noted(figures, ~usable, "no deff: the variable is constant")


def prepare_ratios(
    numerators: list[str],
    denominators: list[str],
    total: float | str | Mapping[Any, float] | None,
    tally: Tally,
) -> Computation:
    first_phase = isinstance(total, str) and total == "phase1"
    total = None if first_phase else total
    given: list[Any] = (
        list(total.values()) if isinstance(total, Mapping) else [1 if total is None else total]
    )
    if not all(is_number(one) and math.isfinite(one) for one in given):
        raise SvyduckError(
            f"total={total!r} must be the denominator's total, a number, or 'phase1'."
        )
    if total is not None and (denominators[1:] or isinstance(total, Mapping) != bool(tally.by)):
        raise SvyduckError(
            "total= is for one denominator. Give one number or, with by=, give each group its own "
            "as {group: total}."
        )
    nodes, counts, names = [], [], []
    for top in numerators:
        for bottom in denominators:
            y, x = tally.number(top, "numerator"), tally.number(bottom, "denominator")
            known = f"{y} IS NOT NULL AND {x} IS NOT NULL"
            ratio = tally.total(y, known) / tally.total(x, known)
            nodes.append(ratio * tally.first_phase_total(x) if first_phase else ratio)
            counts.append(tally.count(known))
            names.append(f"{top} / {bottom}" if total is None and not first_phase else top)
    totals = tally.run()
    groups, factors = tally.labels(totals.groups), np.array(given, dtype=float)
    if isinstance(total, Mapping):
        keys = [row if row[1:] else row[0] for row in groups.rows()]
        if absent := [key for key in keys if key not in total]:
            raise SvyduckError(
                f"There is no total for the group {listing(absent)}. "
                "Give one, or leave the group out with .where(...)."
            )
        factors = np.array([total[key] for key in keys], dtype=float)
    return Computation(
        "Ratios"
        if total is None and not first_phase
        else f"Totals, by ratio to {listing(denominators)}",
        groups,
        totals,
        Formulas(nodes, factors[:, None]),
        terms(names),
        counts,
        undefined="a zero denominator",
    )


def prepare_variances(ys: list[str], tally: Tally) -> Computation:
    return with_centring(tally, partial(_prepare_variances, ys))


def _prepare_variances(ys: list[str], centring: Centring) -> Computation:
    tally, nodes, counts = centring.tally, [], []
    for column in map(tally.number, ys):
        known = f"{column} IS NOT NULL"
        centred = centring.centred(column, known)
        nodes.append(_covariance(tally, centred, centred, known))
        counts.append(tally.count(known))
    totals = tally.run()
    n = totals.n[:, counts]
    formulas = Formulas(nodes, n / np.where(n > 1, n - 1, np.nan))
    groups = tally.labels(totals.groups)
    return Computation(
        "Variances", groups, totals, formulas, terms(ys), counts, undefined="only one value"
    )


def prepare_correlations(xs: list[str], ys: list[str], tally: Tally) -> Computation:
    return with_centring(tally, partial(_prepare_correlations, xs, ys))


def _prepare_correlations(xs: list[str], ys: list[str], centring: Centring) -> Computation:
    tally, nodes, counts, shares = centring.tally, [], [], []
    for pair in itertools.product(map(tally.number, xs), map(tally.number, ys)):
        known = " AND ".join(f"{column} IS NOT NULL" for column in pair)
        x, y = (centring.centred(column, known) for column in pair)
        spreads = [_covariance(tally, v, v, known) for v in (x, y)]
        nodes.append(_covariance(tally, x, y, known) / call("sqrt", spreads[0] * spreads[1]))
        counts.append(tally.count(known))
        size = tally.total("1", known)
        shares += [
            s * size / tally.total(f"{v} * {v}", known)
            for s, v in zip(spreads, (x, y), strict=True)
        ]
    totals = tally.run()
    # A constant's variance may come out as rounding error instead of zero.
    varies = (Formulas(shares).evaluate(totals.values) > 1e-12).reshape(len(totals.values), -1, 2)
    formulas = Formulas(nodes, np.where(varies.all(axis=2), 1, np.nan))
    names = terms([f"{x}, {y}" for x in xs for y in ys])
    groups = tally.labels(totals.groups)
    return Computation(
        "Correlations", groups, totals, formulas, names, counts, undefined="a variable is constant"
    )


def prepare_differences(ys: list[str], group: str, tally: Tally) -> Computation:
    [coded] = tally.coded([group])
    values, factors = [tally.number(y) for y in ys], (coded.factor,)
    sums = [tally.totals(y, factors=factors) for y in values]
    sizes = [tally.totals("1", f"{y} IS NOT NULL", factors) for y in values]
    counts = [tally.count(f"{y} IS NOT NULL AND {coded.known}") for y in values]
    totals = tally.run()
    present = np.flatnonzero(sum(totals.values[:, size].any(axis=0) for size in sizes))
    labels = coded.categories.subset(present.tolist()).labels
    if not labels:
        raise no_rows_with(tally.dataset, [*ys, group])
    if len(labels) != 2:
        raise ExpressionError(
            f"A t test compares two groups, but {group!r} has {len(labels)}: {listing(labels)}. "
            "Choose two with .where(...), or use mean(by=...) and .wald(...)."
        )
    first, second = present
    nodes = [
        leaf(y[second]) / leaf(size[second]) - leaf(y[first]) / leaf(size[first])
        for y, size in zip(sums, sizes, strict=True)
    ]
    return Computation(
        f"Differences of means by {group}: {labels[1]} minus {labels[0]}",
        tally.labels(totals.groups),
        totals,
        Formulas(nodes),
        terms(ys),
        counts,
        undefined="one of the two groups has no values",
        tested=True,
    )


def _covariance(tally: Tally, x: str, y: str, known: str) -> Node:
    size = tally.total("1", known)
    means = tally.total(x, known) / size * (tally.total(y, known) / size)
    return tally.total(f"{x} * {y}", known) / size - means
