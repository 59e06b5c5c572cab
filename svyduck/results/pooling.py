"""Rubin's rules, for results from several imputations or plausible values."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np
import polars as pl

from svyduck.engines.log import Log
from svyduck.errors import SvyduckError
from svyduck.inference.arrays import Array, Integers
from svyduck.inference.hypotheses import Untestable, pooled_wald
from svyduck.results.alignment import aligned
from svyduck.results.columns import beside, estimate_columns, labels_of, noted, with_figures
from svyduck.results.context import Context
from svyduck.results.estimates import Covariance, Estimates, combine
from svyduck.results.figures import ON_LIMITS, with_share_limits
from svyduck.results.hypothesis_test import HypothesisTest
from svyduck.results.tests_by_group import TestsByGroup, or_reason

Result = TypeVar("Result")
_SHARE = "imputation_share"


def pool_results(results: Sequence[Result], *, of_design: bool) -> Result:
    """Those `of_design` keep any further columns, and gain the share that is due to imputation."""
    given: list[Any] = list(results) if isinstance(results, Sequence) else []
    if len(given) > 1 and all(isinstance(result, Estimates) for result in given):
        return cast(Result, _pool_estimates(given, of_design))
    if len(given) > 1 and all(isinstance(result, TestsByGroup) for result in given):
        return cast(Result, _pool_tests_by_group(given))
    if len(given) > 1 and all(isinstance(result, HypothesisTest) for result in given):
        return cast(Result, _pool_tests(given))
    raise SvyduckError(
        "pool takes a list of two or more designs, or of results, one for each imputation."
    )


@dataclass(frozen=True)
class _Imputations:
    """What a pooled result keeps for its follow-ups."""

    results: Sequence[Estimates]
    aligned: Sequence[Estimates]
    of_design: bool

    @property
    def df(self) -> float:
        return min(result._context.df for result in self.results)

    def pooled(self, follow_up: Callable[[Any], Result]) -> Result:
        return pool_results(list(map(follow_up, self.results)), of_design=self.of_design)

    def pooled_aligned(self, follow_up: Callable[[Estimates], Result]) -> Result:
        return pool_results(list(map(follow_up, self.aligned)), of_design=self.of_design)


def _pool_estimates(results: list[Estimates], of_design: bool) -> Estimates:
    _refuse_unlike([result._context for result in results])
    parts = _Imputations(results, aligned(results), of_design)
    labels = labels_of(parts.aligned[0]._table)
    tables = [result._table[:, labels.width :] for result in parts.aligned]
    estimates, errors = _stacked(tables, "estimate"), _stacked(tables, "se")
    m = len(tables)
    between = (1 + 1 / m) * estimates.var(axis=0, ddof=1)
    total = (errors**2).mean(axis=0) + between
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        share = between / total
        df = np.fmin((m - 1) / share**2, _stacked(tables, "df").min(axis=0))
    context = _pooled_context(parts, df[~np.isnan(total)], share)

    notes = pl.DataFrame([table["note"].alias(str(k)) for k, table in enumerate(tables)])
    # Limits are formed anew, so what was said of them no longer holds.
    notes = notes.select(pl.all().replace(list(ON_LIMITS), None))
    figures = estimate_columns(
        estimates.mean(axis=0),
        total,
        df,
        _stacked(tables, "n").min(axis=0),
        context.confidence,
        notes.select(pl.coalesce(pl.all())).to_series().to_list(),
        tested="p_value" in tables[0].columns,
        nulls=context.nulls,
    )
    figures = noted(figures, np.isnan(total), "not estimated in every result")
    if context.interval:
        simple = context.simple_variances
        figures = with_share_limits(figures, context.interval, context.confidence, simple)
    if of_design:
        figures = with_figures(
            figures, **_further_columns(tables, figures, total), **{_SHARE: share}
        )

    covariance = _PooledCovariance([result._covariance for result in parts.aligned], estimates)
    first, is_alike = results[0], len({type(result) for result in results}) == 1
    if not (is_alike and (of_design or first._has_tests)):
        first = parts.aligned[0]
    return first._as_pooled(beside(labels, figures), covariance, context, parts)


def _stacked(tables: list[pl.DataFrame], name: str) -> Array:
    return np.array([table[name].to_numpy() for table in tables])


def _refuse_unlike(contexts: list[Context]) -> None:
    first = contexts[0]
    if any(context.is_exponentiated for context in contexts):
        raise SvyduckError(
            "Ratios are pooled as logarithms. Pool the results, and call exp() on that."
        )
    if len({str(c.nulls and (c.nulls.values.tolist(), c.nulls.adjust)) for c in contexts}) > 1:
        raise SvyduckError("The results to pool are unlike in their tests. Give each the same.")
    for other in contexts[1:]:
        if other.kind != first.kind:
            raise SvyduckError(
                f"Only results of one kind can be pooled, and these are unlike: {first.kind!r} "
                f"and {other.kind!r}. Make each with the same method and options."
            )
        if other.confidence != first.confidence:
            raise SvyduckError(
                f"The results to pool have confidence={first.confidence:g} and "
                f"{other.confidence:g}. Give each the same."
            )


def _further_columns(
    tables: list[pl.DataFrame], pooled: pl.DataFrame, total: Array
) -> dict[str, Array]:
    columns = {}
    for name, dtype in tables[0].schema.items():
        if name == "deff":
            errors = _stacked(tables, "se")
            with np.errstate(divide="ignore", invalid="ignore"):
                simple = np.where(errors == 0, 0, errors**2 / _stacked(tables, name)).mean(axis=0)
                columns[name] = np.where(simple > 0, total / simple, np.nan)
        elif name not in pooled.columns and dtype.is_integer():
            columns[name] = _stacked(tables, name).min(axis=0)
        elif name not in pooled.columns and dtype.is_float():
            columns[name] = _stacked(tables, name).mean(axis=0)
    return columns


def _pooled_context(parts: _Imputations, dfs: Array, share: Array) -> Context:
    contexts = [result._context for result in parts.aligned]
    first, what = contexts[0], "imputations" if parts.of_design else "results"
    title, *others, used = _joint_captions([context.captions for context in contexts])
    title = f"{len(contexts)} {what} pooled by Rubin's rules: {first.pooled_title or title}"
    if not parts.of_design and len(known := share[np.isfinite(share)]):
        extent = " to ".join(dict.fromkeys(f"{end:.0%}" for end in (known.min(), known.max())))
        others.append(f"Share of variance due to imputation: {extent}")
    simple = [context.simple_variances for context in contexts]
    return replace(
        first,
        captions=[title, *others, used],
        log=_joint_log([context.log for context in contexts]),
        df=min([parts.df, *dfs.tolist()]),
        simple_variances=None
        if any(s is None for s in simple)
        else np.mean(np.array(simple), axis=0),
        layout=None,
        groups=first.group_count,
        pooled_title=None,
    )


def _joint_captions(captions: list[Sequence[str]]) -> list[str]:
    """The first's. Below the title, a line that is not true of them all says so."""
    if not captions[0]:
        return []
    title, *lines = captions[0]
    shared = set(lines).intersection(*captions)
    return [title, *(line if line in shared else f"{line} (in the first)" for line in lines)]


def _joint_log(logs: list[Log]) -> Log:
    """Statements of a shared reading are listed once."""
    joint = sum(logs, Log())
    once = {id(statement): statement for statement in joint.statements}
    return replace(joint, statements=tuple(once.values()))


def pool_tests(tests: Sequence[HypothesisTest | SvyduckError]) -> HypothesisTest:
    """It raises the first reason that an imputation has none."""
    for test in tests:
        if isinstance(test, SvyduckError):
            raise test
    return _pool_tests([test for test in tests if isinstance(test, HypothesisTest)])


def _pool_tests(tests: list[HypothesisTest]) -> HypothesisTest:
    parts = [test._poolable for test in tests if test._poolable]
    if len(parts) < len(tests) or len({(part.adjusted, part.tail) for part in parts}) > 1:
        raise SvyduckError(
            "These tests cannot be pooled. Pool the fits or tables, and test the result."
        )
    if len({part.of for part in parts}) > 1:
        raise Untestable("The imputations have different categories. Merge the rarest.")
    evidence, df = [part.evidence for part in parts], min(part.df for part in parts)
    outcome = pooled_wald(evidence, df, adjusted=parts[0].adjusted, tail=parts[0].tail)
    captions = _joint_captions([test._captions for test in tests])
    log = _joint_log([test._log for test in tests])
    note = next((test._note for test in tests if test._note), None)
    return HypothesisTest(tests[0]._hypothesis, outcome, captions, log, note=note)


def _pool_tests_by_group(results: list[TestsByGroup]) -> TestsByGroup:
    names = results[0]._groups.columns
    if any(len(result._groups.columns) != len(names) for result in results):
        raise SvyduckError("The tests to pool have different groups. Give each the same by=.")
    frames = [
        result._groups.rename(dict(zip(result._groups.columns, names, strict=True)))
        for result in results
    ]
    groups = pl.concat(frames, how="vertical_relaxed").unique(maintain_order=True)
    each = [dict(zip(result._groups.rows(), result._tests, strict=True)) for result in results]
    absent = Untestable("The group has no rows in some imputations.")
    pooled: list[HypothesisTest | SvyduckError] = []
    for group in groups.rows():
        own = [tests.get(group, absent) for tests in each]
        pooled.append(or_reason(partial(pool_tests, own)))
    captions = _joint_captions([result._captions for result in results])
    log = _joint_log([result._log for result in results])
    return TestsByGroup(results[0]._hypothesis, groups, pooled, captions, log)


@dataclass(frozen=True)
class _PooledCovariance:
    """The covariance within the imputations, and that between them."""

    within: list[Covariance]
    estimates: Array

    def __call__(self, rows: Integers, weights: Array | None) -> Array:
        m, gaps = len(self.within), self.estimates[:, rows] - self.estimates[:, rows].mean(axis=0)
        between = combine(gaps.T @ gaps, weights) * (1 + 1 / m) / (m - 1)
        return np.asarray(
            between + np.mean([covariance(rows, weights) for covariance in self.within], axis=0)
        )
