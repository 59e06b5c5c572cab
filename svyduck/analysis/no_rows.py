"""Explains why a call has no rows to estimate from."""

from svyduck.engines.templates import aggregate, select
from svyduck.errors import DesignError, listing
from svyduck.sources.dataset import Dataset
from svyduck.sources.variable import Variable


def no_rows(dataset: Dataset, variables: list[Variable]) -> DesignError:
    """Says which of the domain, a variable or their combination left nothing."""
    present = {f"has{i}": f"{variable.sql} IS NOT NULL" for i, variable in enumerate(variables)}
    rows = select(dataset.rows, present | {"in_domain": dataset.domain})
    counts = {name: f"count_if(in_domain AND {name})" for name in ["in_domain", *present]}
    in_domain, *counted = dataset.session.fetch(aggregate(rows, counts)).row(0)
    if not in_domain:
        return DesignError(
            f"The domain is empty: no row meets {' and '.join(map(repr, dataset.conditions))}. "
            "Check its values against the data: text must match in letter case too."
        )
    if absent := [variable.text for variable, n in zip(variables, counted, strict=True) if not n]:
        return DesignError(f"No rows are left: {listing(absent)} is missing in the whole domain.")
    needs = f" and a value for each of {listing(v.text for v in variables)}" if variables else ""
    return DesignError(f"No rows are left: none in the domain has a non-zero weight{needs}.")


def no_rows_with(dataset: Dataset, texts: list[str]) -> DesignError:
    return no_rows(dataset, [dataset.measurement(text, exact=True) for text in texts])
