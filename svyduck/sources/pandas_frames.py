"""Mends the columns of a pandas frame that DuckDB would misread or refuse."""

import sys
from decimal import Decimal
from numbers import Real
from typing import Any

import pyarrow as pa

from svyduck.sources.orders import Orders


def readable(frame: Any) -> tuple[Any, Orders]:
    """A frame that shares its other columns with this one, and the order of its categories."""
    mended, orders = frame.copy(deep=False), Orders()
    pandas = sys.modules["pandas"]
    for place, (name, kind) in enumerate(frame.dtypes.items()):
        if isinstance(kind, pandas.CategoricalDtype):
            column = _with_plain_categories(frame.iloc[:, place])
            orders[str(name)] = column.cat.categories.tolist()
            mended.isetitem(place, column)
        elif isinstance(kind, pandas.IntervalDtype | pandas.PeriodDtype):
            column = _with_plain_categories(frame.iloc[:, place].astype("category"))
            orders[str(name)] = column.cat.categories.tolist()
            mended.isetitem(place, column)
        elif isinstance(kind, pandas.ArrowDtype) and _is_ordered(kind.pyarrow_dtype):
            values = pa.chunked_array(pa.array(frame.iloc[:, place])).combine_chunks()
            orders[str(name)] = values.dictionary.to_pylist()
        elif pandas.api.types.is_object_dtype(kind):
            mended.isetitem(place, _with_one_type(frame.iloc[:, place]))
    return mended, orders


def _is_ordered(kind: pa.DataType) -> bool:
    return bool(pa.types.is_dictionary(kind) and kind.ordered)


def _with_plain_categories(column: Any) -> Any:
    """Those that are not numbers, dates or text, such as the bands of pd.cut, become text."""
    categories = column.cat.categories
    if categories.dtype.kind in "iufbM" or categories.inferred_type in ("string", "date", "empty"):
        return column
    texts = [str(category) for category in categories]
    if len(set(texts)) < len(texts):  # as for 1 and '1'
        texts = [repr(category) for category in categories]
    return column.cat.rename_categories(texts)


def _with_one_type(column: Any) -> Any:
    """DuckDB would choose the type from a sample of the objects, and round the others to it."""
    pandas = sys.modules["pandas"]
    if pandas.api.types.infer_dtype(column, skipna=True) in ("string", "empty"):
        return column
    try:
        values = pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):
        if all(isinstance(value, Real | Decimal) for value in column.dropna()):
            return column.map(float, na_action="ignore").astype("Float64")
        return column.map(str, na_action="ignore").astype(object)
    return pandas.Series(values, column.index, dtype=pandas.ArrowDtype(values.type))
