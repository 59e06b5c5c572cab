"""The covariance of totals under stratified multistage sampling.

Each stratum of each stage adds c·Σ(t - t̄)(t - t̄)' over its units, where c is the stratum's
`multiplier` in sql/strata.sql. A unit with no row in the domain has t = 0.
"""

from dataclasses import replace

import numpy as np

from svyduck.designs.strata import Strata
from svyduck.engines.session import Session
from svyduck.engines.templates import ROW_ID, aggregate, render, select
from svyduck.inference.arrays import Array
from svyduck.totals.entries import dense_columns, sparse_totals
from svyduck.totals.products import moments
from svyduck.totals.vector import Block, RowValues, RowVector, product

# With this many units and no more entries, plain sums of products beat a join on the unit.
MANY_UNITS = 100_000
_MOST_DENSE_ENTRIES = 64
MANY_PAIRS = 1_000_000
_PAIRS_PER_LIST_ITEM = 12
# Σtt' - n·t̄t̄' is trusted while it keeps this share of its first term.
LEAST_SHARE_KEPT = 1e-5


def total_covariance(
    session: Session, stages: list[Strata], values: RowValues, *, lonely: str
) -> Array:
    """Cov(Σ values), where the values are already weighted."""
    stages = [stage for stage in stages if stage.adds_variance]
    if not stages:
        return np.zeros((values.vector.size,) * 2)
    last = stages[-1]
    keys = last.columns.unit_keys
    if last.units < last.rows:
        if last.units < MANY_UNITS or values.vector.size > _MOST_DENSE_ENTRIES:
            return _centred(session, stages, values, keys, lonely)
        sums = {f"total{j}": f"sum({sql})" for j, sql in enumerate(dense_columns(values))}
        table = session.store("units", aggregate(values.rows, sums, keys))
        values = RowValues(table, RowVector([Block((), name) for name in sums]), "1", values.unused)

    # Each of the rows is now one unit, so Σtt' has the form of a Hessian.
    rows = with_squares(last, values).rows
    squares = moments(session, rows, last.units, values.vector, weight="square").matrix
    assert squares is not None
    covariance = squares + _centred(session, stages, values, last.columns.stratum_keys, lonely)
    trusted = np.diag(covariance) >= LEAST_SHARE_KEPT * np.diag(squares)
    if np.delete(trusted, list(values.unused)).all():
        return covariance
    values = replace(values, rows=number_rows(session, values.rows))
    return _centred(session, stages, values, [*last.columns.stratum_keys, "row_id"], lonely)


def with_squares(stage: Strata, values: RowValues) -> RowValues:
    """The rows with `square`, the weight that their vector's outer product has in the variance."""
    rows = render("with_stratum", rows=values.rows, stage=stage, columns=["multiplier"])
    weight = product("multiplier", values.multiplier, values.multiplier)
    return RowValues(select(f"({rows})", {"square": weight}, keep=True), values.vector, "square")


def number_rows(session: Session, rows: str) -> str:
    return session.store("numbered", f"SELECT *, {ROW_ID} AS row_id FROM {rows}")


def _centred(
    session: Session, stages: list[Strata], values: RowValues, keys: list[str], lonely: str
) -> Array:
    totals = session.store("totals", sparse_totals(session, values, keys))
    size = values.vector.size
    covariance = sum_stages(session, stages, totals, keys, size, lonely, full=True, summed=True)
    session.drop(totals)
    return covariance


def _is_dense(session: Session, totals: str, keys: list[str], size: int) -> bool:
    """Whether inner products of whole columns are cheaper than pairing each unit's entries."""
    counts = aggregate(totals, {"entries": "CAST(count(*) AS DOUBLE)"}, keys)
    [(pairs,)] = session.rows(aggregate(f"({counts})", {"mean": "avg(entries * entries)"}))
    return bool(pairs and pairs > size * (_PAIRS_PER_LIST_ITEM + size / 10))


def sum_stages(
    session: Session,
    stages: list[Strata],
    totals: str,
    keys: list[str],
    size: int,
    lonely: str,
    *,
    full: bool,
    split: list[str] | None = None,
    summed: bool = False,
) -> Array:
    """The covariance, or its diagonal, from (keys, entry, total).

    Where `keys` stop at the last stage's strata, that stage's Σtt' is left out. With `summed`,
    `totals` is a table in which no key and entry repeat.
    """
    result = np.zeros((size, size) if full else size)
    name, places = ("covariance", ["i", "j"]) if full else ("variance", ["entry"])
    large = bool(full and session.shares_work and stages)
    large = large and stages[-1].units * size**2 >= MANY_PAIRS
    if copied := large and not summed:
        sums = aggregate(totals, {"total": "sum(total)"}, [*keys, *(split or []), "entry"])
        totals = session.store("totals", sums)
    dense = large and _is_dense(session, totals, [*keys, *(split or [])], size)
    for stage in stages:
        unit = stage.columns.own_units
        if stage is stages[-1]:
            unit = keys[len(stage.columns.stratum_keys) :]
        adjust = lonely == "adjust" and stage.lonely > 0
        parts = {"totals": totals, "stage": stage, "unit": unit, "split": split or []}
        route = {"adjust": adjust, "dense": dense, "shares_work": session.shares_work}
        route["is_summed"] = (summed or copied) and [*stage.columns.stratum_keys, *unit] == keys
        part = session.numbers(render(name, **parts, **route, size=size))
        result[tuple(part[place].astype(int) for place in places)] += part[name]
    if copied:
        session.drop(totals)
    return result + np.triu(result, 1).T if full else result
