"""Checks new variables against a design, and fixes the aggregates and cut points in them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

from sqlglot import exp

from svyduck.analysis.estimate import Estimator
from svyduck.analysis.estimation import Estimation
from svyduck.analysis.looking import Look
from svyduck.analysis.run import run
from svyduck.designs.spec import DesignSpec
from svyduck.errors import EmptySource, ExpressionError, listing
from svyduck.estimators.aggregates import Expressions
from svyduck.estimators.quantiles import Quantiles, as_levels
from svyduck.estimators.variances import Variances
from svyduck.expressions.derivations import Assign, Fixed, weighted_parts
from svyduck.expressions.parsing import parse, to_sql
from svyduck.expressions.smooth import function_name
from svyduck.sources.dataset import Dataset

MAX_BANDS = 1_000
_AGGREGATES = {"avg": 1, "mean": 1, "sum": 1, "count": 1, "stddev": 1, "median": 1, "quantile": 2}
"""With the number of arguments that each takes."""


def check_names(given: Mapping[str, object]) -> None:
    if not given:
        raise ExpressionError("Name at least one variable, as in adult='age >= 18'.")
    for name in given:
        if not isinstance(name, str) or not name.strip() or name.lower().startswith("svyduck_"):
            raise ExpressionError(
                f"{name!r} cannot name a variable. Use text that does not start with svyduck_."
            )
    if len({name.casefold() for name in given}) < len(given):
        raise ExpressionError(
            f"Letter case is ignored, so {listing(given)} are not all different. Rename one."
        )


def with_variables(spec: DesignSpec, texts: Mapping[str, str]) -> DesignSpec:
    """Each sees those before it. The source is opened again only for an aggregate."""
    waiting = [Assign(name, text) for name, text in texts.items()]
    while waiting:
        checked, part = run(spec, Look(partial(_check_until_weighted, waiting)))
        spec = replace(spec, derivations=(*spec.derivations, *checked))
        waiting = waiting[len(checked) :]
        if part is not None:
            first = waiting[0]
            waiting[0] = replace(first, fixed=(*first.fixed, _fix(spec, part, first.text)))
    return spec


def _check_until_weighted(
    waiting: Sequence[Assign], dataset: Dataset
) -> tuple[list[Assign], exp.Expr | None]:
    """Those that are complete, and the next aggregate or xtile that needs its values."""
    checked: list[Assign] = []
    for place, variable in enumerate(waiting):
        if not dataset.scope.find(variable.text):
            _refuse_circular(dataset, variable, waiting[place:])
            if (part := next(weighted_parts(variable.tree()), None)) is not None:
                return checked, part
        checked.append(replace(variable, hides=bool(dataset.source_scope.find(variable.name))))
        dataset = dataset.assigned([variable])
    return checked, None


def _refuse_circular(dataset: Dataset, variable: Assign, undefined: Sequence[Assign]) -> None:
    later = {other.name.casefold() for other in undefined}
    for column in parse(variable.text).find_all(exp.Column):
        if column.name.casefold() in later and not dataset.scope.find(column.name):
            raise ExpressionError(
                f"{variable.name!r} uses {column.name!r}, which has no value yet: the assignment "
                "is circular, or in the wrong order. A variable may use only those before it."
            )


def _fix(spec: DesignSpec, part: exp.Expr, text: str) -> Fixed:
    written = to_sql(part)
    name, estimator, count = _estimator(part, text)
    try:
        values = run(spec, Estimation(estimator)).table["estimate"].to_list()
    except EmptySource:  # any estimate will say so
        values = list(range(count))
    except ExpressionError as error:
        raise ExpressionError(f"{name} cannot be found in {text!r}. {error}") from None
    if None in values:
        raise ExpressionError(
            f"In {text!r}, {written} has no finite value in this domain. Widen the domain, or "
            "leave out infinite values with .where(...)."
        )
    return Fixed(written, tuple(map(math.sqrt if name == "stddev" else float, values)))


def _estimator(part: exp.Expr, text: str) -> tuple[str, Estimator, int]:
    """The function's name, what estimates it, and the number of values that it has."""
    call = part.this if isinstance(part, exp.Filter) else part
    name, arguments = function_name(call), list(call.iter_expressions())
    if name in ("avg", "mean", "sum", "count"):
        return name, Expressions({"value": to_sql(part)}), 1
    if name == "xtile":
        bands = arguments[1].to_py() if len(arguments) == 2 and arguments[1].is_int else 0
        if not 2 <= int(bands) <= MAX_BANDS or part is not call:
            raise ExpressionError(
                f"In {text!r}, write xtile(x, k), with a whole number k from 2 to {MAX_BANDS:,}."
            )
        levels = [j / int(bands) for j in range(1, int(bands))]
        return name, Quantiles([to_sql(arguments[0])], levels, "step"), len(levels)
    if len(arguments) != _AGGREGATES.get(name) or isinstance(arguments[0], exp.Distinct):
        raise ExpressionError(
            f"In {text!r}, {to_sql(call)} has no weighted form. Use avg(x), sum(x), count(x), "
            "stddev(x), median(x), quantile(x, q) or xtile(x, k)."
        )
    y = to_sql(arguments[0])
    if isinstance(part, exp.Filter):
        y = f"CASE WHEN {to_sql(part.expression.this)} THEN {y} END"
    if name == "stddev":
        return name, Variances([y]), 1
    q = arguments[1] if name == "quantile" else exp.Literal.number(0.5)
    if not q.is_number:
        raise ExpressionError(f"In {text!r}, a quantile's level must be a number from 0 to 1.")
    return name, Quantiles([y], as_levels(float(q.to_py())), "step"), 1
