"""Pools designs, or results."""

from collections.abc import Sequence
from typing import Any, TypeVar, cast

from svyduck.api.derivation import is_pooled
from svyduck.api.survey import Survey
from svyduck.errors import DesignError
from svyduck.expressions.derivations import conditions_in
from svyduck.results.estimates import Estimates
from svyduck.results.hypothesis_test import HypothesisTest
from svyduck.results.pooling import pool_results

Pooled = TypeVar("Pooled", bound=Survey | Estimates | HypothesisTest)


def pool(results: Sequence[Pooled]) -> Pooled:
    """Combine m imputations by Rubin's rules: the mean, with variance T = Ū + (1 + 1/m)·B.

    Ū is the mean of the variances and B the variance of the estimates. The df are Rubin's,
    (m - 1)·(T/(T - Ū))², but never more than the design's. Given designs, it gives a design on
    which every result is pooled. Given results of one kind, it pools those; their variables may be
    named differently.

    >>> import svyduck as sd
    >>> sd.pool([design.mean(f"bmi + {k} / 10") for k in range(3)]).table["df"].round(1).to_list()
    [6.1]
    """
    given: list[Any] = list(results) if isinstance(results, Sequence) else []
    if len(given) > 1 and all(isinstance(design, Survey) for design in given):
        return cast(Pooled, _pool_designs(given))
    return pool_results(results, of_design=False)


def _pool_designs(designs: list[Survey]) -> Survey:
    if any(map(is_pooled, designs)):
        raise DesignError(
            "A design that has imputations of its own cannot be pooled with others. Pool plain "
            "designs, and then call plausible_values() on the result."
        )
    specs = [design._specs[0] for design in designs]
    kinds = [(type(spec.plan), spec.plan.first_stage) for spec in specs]
    domains = [conditions_in(spec.derivations) for spec in specs]
    for what, values in (("kind, strata or PSUs", kinds), ("domain", domains)):
        if unlike := [k for k, value in enumerate(values) if value != values[0]]:
            raise DesignError(
                f"The designs to pool differ in their {what}: {designs[0]!r} and "
                f"{designs[unlike[0]]!r}. Each must be the same sample, with other imputed values."
            )
    return designs[0]._changed(*specs)
