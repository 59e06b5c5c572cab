"""Counts the rows that a result uses, and its degrees of freedom."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from svyduck.engines.session import Session
from svyduck.engines.templates import render
from svyduck.inference.arrays import Array, Integers


@dataclass(frozen=True)
class Units:
    """What degrees of freedom are counted on. With no `own` keys, each row is a unit."""

    strata: list[str]
    own: list[str]

    @property
    def keys(self) -> list[str]:
        return self.strata + self.own


def count_rows(
    session: Session, cells: str, units: Sequence[Units], counts: list[str], group: str
) -> tuple[Integers, Array]:
    """By group and count: the rows, and the least over `units` of units minus strata."""
    tables = []
    for kind in units:
        sql = render("group_df", cells=cells, units=kind, counts=counts, group=group)
        tables.append(session.fetch(sql).sort("group_id"))
    dfs = [table.select(f"df_{count}" for count in counts).to_numpy() for table in tables]
    n = tables[0].select(pl.col(counts).cast(pl.Int64)).to_numpy()
    return n, np.min(dfs, axis=0).astype(float)
