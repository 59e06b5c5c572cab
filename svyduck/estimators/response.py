"""Response rates by class."""

from functools import partial
from typing import Any

import polars as pl

from svyduck.designs.base import Study
from svyduck.errors import DesignError
from svyduck.estimators.descriptive.computation import Computation, Formulas, compute, terms
from svyduck.estimators.descriptive.proportions import add_limits
from svyduck.estimators.descriptive.tally import Tally
from svyduck.results import plots
from svyduck.results.estimates import Estimates
from svyduck.weighting.nonresponse import unknown_response


class ResponseRates(Estimates):
    def plot(self, *, ax: Any = None) -> Any:
        """The box plot: a layer for each class, as high as its sample and divided at its rate.

        >>> design.response_rates("visits > 0", by="race").plot().get_title()
        'Response rates'
        """
        return plots.box(ax, self._table)


def response_rates(study: Study, responded: str, by: list[str], confidence: float) -> Estimates:
    return ResponseRates(*compute(study, by, confidence, partial(_prepare, responded)))


def _prepare(responded: str, tally: Tally) -> Computation:
    dataset = tally.dataset
    flag = tally.column(dataset.in_domain(dataset.measurement(responded).as_condition()))
    formulas = Formulas([tally.total("1", flag) / tally.total()])
    everyone, respondents, unknown = map(tally.count, ("TRUE", flag, f"{flag} IS NULL"))
    totals = tally.run()
    if totals.n[:, unknown].any():
        raise DesignError(unknown_response(responded))

    def add_respondents(figures: pl.DataFrame, _: float) -> pl.DataFrame:
        counts = pl.Series("respondents", totals.n[:, respondents])
        return figures.select(pl.exclude("note"), counts, "note")

    return Computation(
        "Response rates",
        tally.labels(totals.groups),
        totals,
        formulas,
        terms([responded]),
        [everyone],
        [partial(add_limits, "logit"), add_respondents],
        proportions=True,
    )
