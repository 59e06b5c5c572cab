"""Writes a design's final weights to Parquet."""

import json
import os
import re
from collections.abc import Mapping

import numpy as np
import pyarrow.parquet

from svyduck.designs.base import Sample
from svyduck.designs.replicates.variance import ReplicateSample
from svyduck.engines.templates import render, select, union_all
from svyduck.errors import SvyduckError
from svyduck.expressions.quoting import identifier
from svyduck.sources.dataset import Dataset
from svyduck.sources.inputs import Inputs

# Lists cannot go to disk, so rows become columns of replicates a batch at a time.
WEIGHTS_AT_ONCE = 2_000_000
_MARK = "svyduck_weights"


def write_weights(
    sample: Sample, kept: Mapping[str, str], path: str | os.PathLike[str], dataset: Dataset
) -> None:
    """`kept` has the sample's column for each variable that the user named."""
    _refuse_input(path, dataset.inputs())
    columns = [f"{name} AS {_heading(text)}" for text, name in kept.items()]
    columns.append("CASE WHEN inside THEN w ELSE 0e0 END AS weight")
    sql, metadata = f"SELECT {', '.join(columns)} FROM {sample.table}", {_MARK: "1"}
    if isinstance(sample, ReplicateSample):
        sql, scaling = _with_replicates(sample, columns), sample.scaling
        options = {"factors": scaling.scales.tolist(), "df": sample.summary.df}
        options["center"] = "mean" if scaling.on_mean else "estimate"
        metadata["svyduck"] = json.dumps(options)
    sample.session.announce("Writing weights")
    dataset.verify()
    sample.session.write(sql, os.fspath(path), metadata)


def is_weights_file(path: str | os.PathLike[str]) -> bool:
    """Whether `write_weights` made it. Its first version left a mark on replicate weights only."""
    try:
        with open(os.path.expanduser(path), "rb") as file:
            footer = pyarrow.parquet.read_metadata(file)
    except (OSError, pyarrow.ArrowException):
        return False
    return bool({_MARK.encode(), b"svyduck"} & set(footer.metadata or {}))


def _refuse_input(path: str | os.PathLike[str], inputs: Inputs) -> None:
    if not os.path.exists(os.path.expanduser(path)):
        return
    if inputs.includes(path):
        raise SvyduckError(f"{path} is one of the design's sources. Give another path.")
    if not inputs.complete and not is_weights_file(path):
        raise SvyduckError(
            f"{path} exists, and the design reads files that cannot be listed, so it may be one of "
            "them. Give another path, or remove the file first."
        )


def _heading(text: str) -> str:
    taken = re.fullmatch(r"weight|replicate\d+", text, re.IGNORECASE)
    return identifier(f"source_{text}" if taken else text)


def _with_replicates(sample: ReplicateSample, columns: list[str]) -> str:
    session, count = sample.session, len(sample.scaling.scales)
    numbered = select(sample.table, {"row_key": "row_number() OVER ()"}, keep=True)
    table, parts = session.store("numbered", f"SELECT * FROM {numbered}"), []
    size = max(WEIGHTS_AT_ONCE // count, 1)
    for start in range(0, sample.summary.rows, size):
        rows = select(table, {}, f"row_key BETWEEN {start + 1} AND {start + size}", keep=True)
        expanded = sample.expand(select(rows, {}, "inside", keep=True), np.arange(count))
        sql = render(
            "replicate_columns", rows=rows, columns=columns, expanded=expanded, count=count
        )
        parts.append(f"SELECT * FROM {session.store('weights', sql)}")
    return union_all(parts)
