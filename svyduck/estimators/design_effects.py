"""What a simple random sample of the same rows would have given."""

from dataclasses import replace
from typing import Literal, get_args

import numpy as np
import polars as pl

from svyduck.analysis.estimate import Estimate
from svyduck.analysis.needs import Needs, NumberedGroups
from svyduck.analysis.reading import Reading
from svyduck.designs.base import Totals
from svyduck.engines.templates import aggregate
from svyduck.errors import SvyduckError, check_choice
from svyduck.expressions.quoting import balanced_sum
from svyduck.inference.arrays import Array, Integers
from svyduck.results.figures import SimpleSample, no_notes, with_note
from svyduck.totals.vector import cell_sql, only_where

Deff = Literal["wr", "wor"]


def check_deff(deff: Deff | None) -> None:
    if deff is not None:
        check_choice("deff", deff, get_args(Deff))


def with_design_effects(
    estimate: Estimate, deff: Deff | None, needs: Needs, reading: Reading
) -> Estimate:
    """For any function of totals: those of the total of its linearized variable z."""
    if deff is None:
        return estimate
    totals, count = estimate.totals, len(estimate.labels)
    jacobian = estimate.statistics.jacobian(totals.values)
    pairs, places = np.unique(
        np.column_stack([jacobian.rows % count, jacobian.entries]), axis=0, return_inverse=True
    )
    slopes = np.zeros((len(totals.groups), len(pairs)))
    slopes[jacobian.groups, places.ravel()] = jacobian.slopes
    terms: list[list[str]] = [[] for _ in range(count)]
    for j, (statistic, entry) in enumerate(pairs.tolist()):
        terms[statistic].append(f"slope{j} * coalesce({_value_of(needs, entry)}, 0)")
    conditions = [needs.conditions[place] for place in estimate.counts]
    size = _totals_by_group(needs, reading, totals, {}, ["1"] * count, conditions)

    # Each row's z is formed and centred before it is squared, so no digits cancel.
    sums = np.bincount(
        jacobian.rows, jacobian.slopes * totals.values[jacobian.groups, jacobian.entries], size.size
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        means = np.where(size != 0, sums.reshape(size.shape) / size, 0)
    figures = {f"slope{j}": column for j, column in enumerate(slopes.T)}
    figures |= {f"mean{k}": column for k, column in enumerate(means.T)}
    squares = [f"power({balanced_sum(z)} - mean{k}, 2)" for k, z in enumerate(terms)]
    spread = size * _totals_by_group(needs, reading, totals, figures, squares, conditions)
    rounding = (1e-12 * jacobian.magnitudes(totals.values)) ** 2
    spread = np.where(np.abs(spread.ravel()) > rounding, spread.ravel(), 0)
    return replace(estimate, deff=simple_sample(deff, spread, size.ravel(), estimate.n.ravel()))


def _value_of(needs: Needs, entry: int) -> str:
    """SQL for what a row adds to one of the totals, before it is weighted."""
    block, cell = needs.block_at(entry)
    if block.first_phase:
        raise SvyduckError(
            "deff does not apply to an estimate with a first-phase total. Leave it out."
        )
    in_cell = f"{cell_sql(block.factors)} = {cell + 1}" if block.factors else "TRUE"
    return f"CAST({only_where(in_cell, block.value)} AS DOUBLE)"


def _totals_by_group(
    needs: Needs,
    reading: Reading,
    totals: Totals,
    figures: dict[str, Array],
    values: list[str],
    conditions: list[str],
) -> Array:
    """Σ w·value where each condition holds. The values may use some `figures` of the group."""
    frame = pl.DataFrame({"group_id": np.arange(len(totals.groups)), **figures})
    attached = reading.session.attach("figures", frame)
    table = f"(SELECT * FROM {totals.groups_table} JOIN {attached} USING (group_id))"
    groups = NumberedGroups(table, {key: key for key in needs.keys}, "own_group")
    rows = groups.joined_to(reading.sample.rows, list(figures))
    sums = {
        f"sum{k}": f"coalesce(sum(w * {only_where(condition, value)}), 0)"
        for k, (value, condition) in enumerate(zip(values, conditions, strict=True))
    }
    summed = reading.session.fetch(aggregate(rows, sums, ["own_group"])).sort("own_group")
    return summed.select(list(sums)).to_numpy()


@np.errstate(divide="ignore", invalid="ignore")
def simple_sample(deff: Deff, spread: Array, size: Array, n: Integers) -> SimpleSample:
    """spread/(n - 1), for n rows whose weights sum to `size`."""
    unsampled = 1 - n / size if deff == "wor" else np.ones(len(n))
    usable = (unsampled > 1e-9) & (spread > 0) & (n > 1)
    reason = "no deff: the weights sum to no more than n, so use deff='wr'"
    notes = with_note(no_notes(len(n)), unsampled <= 1e-9, reason)
    notes = with_note(notes, ~usable, "no deff: the variable is constant")
    return SimpleSample(np.where(usable, spread * unsampled / (n - 1), np.nan), notes)
