"""Response rates by class."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from svyduck.analysis.base import Origin
from svyduck.analysis.estimate import Answer, Estimate, terms
from svyduck.analysis.estimation import Estimation
from svyduck.analysis.formulas import Formulas
from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.errors import DesignError, SvyduckError
from svyduck.results import plots
from svyduck.results.cells import withheld
from svyduck.results.estimates import Estimates
from svyduck.results.figures import Figures
from svyduck.results.labels import GivenLabels
from svyduck.weighting.nonresponse import unknown_response


class ResponseRates(Estimates):
    """Weighted shares of each class that responded."""

    def plot(
        self,
        *,
        terms: str | Sequence[str] | None = None,
        labels: GivenLabels | None = None,
        title: str | None = None,
        ax: Any = None,
    ) -> Any:
        """The box plot: a layer for each class, as high as its sample and divided at its rate.

        >>> design.response_rates("visits > 0", by="race").plot().get_title()
        'Response rates'
        """
        if terms is not None:
            raise SvyduckError("Response rates have one term. Leave terms= out.")
        shown = self._context.labels.with_given(labels)
        return plots.box(
            ax, withheld(self._table), shown, "Response rates" if title is None else title
        )


class ResponseEstimation(Estimation):
    """Its result has the box plot."""

    def result(self, numbers: Figures, origin: Origin) -> ResponseRates:
        return ResponseRates(*self.parts(numbers, origin))


@dataclass(frozen=True)
class Responses:
    """Σ w·r / Σ w, with the number of respondents."""

    responded: str

    def ask(self, needs: Needs) -> Answer:
        dataset = needs.dataset
        flag = needs.column(dataset.in_domain(dataset.measurement(self.responded).as_condition()))
        formulas = Formulas([needs.total("1", flag) / needs.total()])
        everyone, respondents, unknown = map(needs.count, ("TRUE", flag, f"{flag} IS NULL"))

        def answer(reading: Reading) -> Estimate:
            totals = reading.totals()
            if totals.n[:, unknown].any():
                raise DesignError(unknown_response(self.responded))
            return Estimate(
                "Response rates",
                totals,
                formulas,
                terms([self.responded]),
                [everyone],
                are_shares=True,
                interval="logit",
                more={"respondents": totals.n[:, respondents]},
            )

        return answer
