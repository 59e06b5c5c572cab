"""The declared order of a frame's categories, which the engine would otherwise lose."""

from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import polars as pl
import pyarrow as pa

from svyduck.expressions.quoting import string
from svyduck.expressions.scope import Traits

Orders = dict[str, list[Any]]
"""The categories of each column that declares them."""


def of_polars(schema: pl.Schema) -> Orders:
    enums = {name: kind for name, kind in schema.items() if isinstance(kind, pl.Enum)}
    return {name: kind.categories.to_list() for name, kind in enums.items()}


def ordered_columns(schema: pa.Schema) -> list[str]:
    return [f.name for f in schema if pa.types.is_dictionary(f.type) and f.type.ordered]


def of_batches(names: Sequence[str], batches: Iterable[pa.RecordBatch]) -> Orders:
    """Each batch has its own dictionary, which may lack some of the categories."""
    listed: dict[str, dict[tuple[Any, ...], None]] = {name: {} for name in names}
    for batch in batches if names else ():
        for name in names:
            listed[name].setdefault(tuple(batch[name].dictionary.drop_null().to_pylist()))
    return {name: merged(list(orders)) for name, orders in listed.items()}


def merged(orders: Sequence[Sequence[Any]]) -> list[Any]:
    """One order that agrees with all of these, if there is one. Otherwise the longest decides."""
    result: dict[Any, None] = {}
    for order in sorted(orders, key=len, reverse=True):
        if all(value in result for value in order):
            continue
        values, place = list(result), len(result)
        for value in reversed(order):  # a new value goes just before the one that follows it
            if value in result:
                place = values.index(value)
            else:
                values.insert(place, value)
        result = dict.fromkeys(values)
    return list(result)


def enum_type(order: Sequence[Any]) -> str | None:
    """For categories that are text."""
    if order and all(isinstance(value, str) for value in order):
        return f"ENUM({', '.join(map(string, order))})"
    return None


def number_traits(order: Sequence[Any]) -> Traits:
    """For categories that are numbers, which stay numbers."""
    if all(isinstance(value, Real) for value in order) and list(order) != sorted(order):
        return Traits(order=tuple(map(float, order)))
    return Traits()
