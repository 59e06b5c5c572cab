"""Puts the results of several imputations on the same rows, though some lack a few of them."""

import heapq
import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from svyduck.errors import SvyduckError
from svyduck.inference.arrays import Array, Integers
from svyduck.results.columns import beside, labels_of, with_figures
from svyduck.results.context import Layout
from svyduck.results.estimates import Covariance, Estimates, combine

Key = tuple[Any, ...]
_ABSENT = "the group has no rows in some imputations"


def aligned(results: Sequence[Estimates]) -> list[Estimates]:
    """Where variables are named differently, each label lists all the names."""
    labels = _with_joint_names([labels_of(result._table) for result in results])
    if all(frame.equals(labels[0]) for frame in labels):
        return [_relabelled(result, labels[0]) for result in results]
    layout = results[0]._context.layout
    if layout is None:
        raise _different_rows()
    keys = [frame.rows() for frame in labels]
    rows = _all_rows(keys, layout, labels[0].width)
    try:
        schema = pl.concat(labels, how="vertical_relaxed").schema
        every = pl.DataFrame(rows, schema, orient="row")
    except (pl.exceptions.PolarsError, TypeError):
        raise _different_rows() from None
    when_absent: dict[Key, float] = {}
    for result, own in zip(results, keys, strict=True):
        assert result._context.layout is not None
        statistics = (key[layout.groups :] for key in own)
        when_absent |= zip(statistics, result._context.layout.when_absent, strict=False)
    return [
        _filled_out(result, own, every, layout, when_absent)
        for result, own in zip(results, keys, strict=True)
    ]


def _different_rows() -> SvyduckError:
    return SvyduckError(
        "The results to pool have different rows. Use the same groups, categories and terms, in "
        "the same order, for each. In a model, merge a category that some imputation lacks."
    )


def _with_joint_names(labels: list[pl.DataFrame]) -> list[pl.DataFrame]:
    has_terms = ["term" in frame.columns for frame in labels]
    if len({frame.width for frame in labels}) > 1 or len(set(has_terms)) > 1:
        raise _different_rows()
    headings = _joined([frame.columns for frame in labels])
    renamed = [frame.rename(dict(zip(frame.columns, headings, strict=True))) for frame in labels]
    if not has_terms[0]:
        return renamed
    terms = [frame["term"].unique(maintain_order=True).to_list() for frame in labels]
    joint = _joined(terms)
    return [
        frame.with_columns(pl.col("term").replace_strict(own, joint))
        for frame, own in zip(renamed, terms, strict=True)
    ]


def _joined(names: list[list[str]]) -> list[str]:
    """A name that two results have must be in the same place."""
    places: dict[str, int] = {}
    for listed in names:
        has_moved = any(places.setdefault(name, k) != k for k, name in enumerate(listed))
        if has_moved or len(listed) != len(names[0]):
            raise _different_rows()
    return [", ".join(dict.fromkeys(alike)) for alike in zip(*names, strict=True)]


def _all_rows(keys: list[list[Key]], layout: Layout, width: int) -> list[Key]:
    """Every group with every statistic. The cells of a table cross its variables' categories."""
    cuts = [0, layout.groups, *([width - 1] if layout.categories == 2 else []), width]
    axes = []
    for start, end in itertools.pairwise(cuts):
        each = [list(dict.fromkeys(key[start:end] for key in own)) for own in keys]
        is_open = end == layout.groups or layout.categories
        if not (is_open and set(each[0]).intersection(*each)) and any(e != each[0] for e in each):
            raise _different_rows()
        axes.append(_merged(each))
    return [tuple(itertools.chain(*parts)) for parts in itertools.product(*axes)]


def _merged(orders: list[list[Key]]) -> list[Key]:
    """An order that agrees with each. Where they leave it open, it is ascending."""
    after, blockers = defaultdict[Key, list[Key]](list), {k: 0 for keys in orders for k in keys}
    for first, second in {pair for keys in orders for pair in itertools.pairwise(keys)}:
        after[first].append(second)
        blockers[second] += 1

    def ranked(key: Key) -> tuple[Any, Key]:
        return [(part is None, type(part) is str, 0 if part is None else part) for part in key], key

    ready, merged = sorted(ranked(key) for key, count in blockers.items() if not count), []
    while ready:
        merged.append(key := heapq.heappop(ready)[1])
        for following in after[key]:
            blockers[following] -= 1
            if not blockers[following]:
                heapq.heappush(ready, ranked(following))
    if len(merged) < len(blockers):
        raise _different_rows()
    return merged


def _figures(result: Estimates) -> pl.DataFrame:
    return result._table[:, labels_of(result._table).width :]


def _relabelled(result: Estimates, labels: pl.DataFrame) -> Estimates:
    return Estimates(beside(labels, _figures(result)), result._covariance, result._context)


def _filled_out(
    result: Estimates,
    own: list[Key],
    labels: pl.DataFrame,
    layout: Layout,
    when_absent: dict[Key, float],
) -> Estimates:
    """A category that it lacks has a total of zero, and the n and df of the others."""
    rows, but_category = labels.rows(), slice(labels.width - layout.categories)
    places = {key: place for place, key in enumerate(own)}
    siblings = {key[but_category]: place for place, key in enumerate(own)}
    found = np.array([places.get(key, -1) for key in rows])
    like = np.array([places.get(key, siblings.get(key[but_category], -1)) for key in rows])
    figures, no_group = _figures(result)[np.maximum(like, 0)], like < 0

    def column(name: str, in_no_category: Any, in_no_group: Any) -> Array:
        values = figures[name].to_numpy()
        values = np.where(found < 0, in_no_category, values)
        return np.asarray(np.where(no_group, in_no_group, values))

    empty = np.array([when_absent.get(key[layout.groups :], np.nan) for key in rows])
    zero = figures["estimate"].to_numpy() * 0
    added = {"estimate": column("estimate", zero, empty), "se": column("se", zero, empty * 0)}
    added["df"] = np.where(no_group, result._context.df, figures["df"].to_numpy())
    for name, dtype in figures.schema.items():
        if dtype.is_integer():
            added[name] = np.where(no_group, 0, figures[name].to_numpy())
    if "deff" in figures.columns:
        added["deff"] = column("deff", np.nan, np.nan)
    reason = pl.when(pl.Series(no_group & np.isnan(empty))).then(pl.lit(_ABSENT))
    notes = pl.when(pl.Series(found >= 0)).then("note").otherwise(reason)
    figures = with_figures(figures, **added).with_columns(note=notes)
    context = result._context
    if context.simple_variances is not None:
        simple = np.where(found < 0, 0, context.simple_variances[found])
        context = replace(context, simple_variances=simple)
    return Estimates(beside(labels, figures), _Padded(result._covariance, found), context)


@dataclass(frozen=True)
class _Padded:
    """A covariance with zeros for the rows whose place is -1."""

    own: Covariance
    places: Integers

    def __call__(self, rows: Integers, weights: Array | None) -> Array:
        held, matrix = np.flatnonzero(self.places[rows] >= 0), np.zeros((len(rows), len(rows)))
        matrix[np.ix_(held, held)] = self.own(self.places[rows[held]], None)
        return combine(matrix, weights)
