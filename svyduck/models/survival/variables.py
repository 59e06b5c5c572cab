"""A Cox model's rows: those of any regression, with their times and strata."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.errors import ExpressionError
from svyduck.expressions.formula import Atom, call_arguments, parse_terms, split_formula
from svyduck.inference.arrays import Array
from svyduck.models.model_rows import Known, ModelRows
from svyduck.models.model_variables import ModelVariables
from svyduck.models.survival.slots import PILOT_SLOTS, Slotted, in_slots
from svyduck.models.survival.times import Clock, FollowUp


def surv_arguments(formula: str) -> tuple[str | None, str, str]:
    """The start if there is one, the stop and the event."""
    response = split_formula(formula)[0]
    match call_arguments(response, "Surv"):
        case [stop, event] if stop and event:
            return None, stop, event
        case [start, stop, event] if start and stop and event:
            return start, stop, event
    raise ExpressionError(
        f"The response {response!r} must be Surv(time, event) or Surv(start, stop, event)."
    )


@dataclass(frozen=True, kw_only=True)
class SurvivalRows(ModelRows):
    """The rows and the subsample each have slots of their own, found when first wanted."""

    clock: Clock
    keys: Sequence[str]
    """The columns that name a risk set."""

    @property
    def timed(self) -> str:
        """The rows with their ticks but no slots."""
        return super().rows

    @property
    def rows(self) -> str:
        return self._slotted.rows

    @property
    def slots(self) -> int:
        return self._slotted.slots

    @cached_property
    def pilot(self) -> str | None:
        if self.subsample is None:
            return None
        return self._in_slots(self.subsample()).coarsened(PILOT_SLOTS, self.clock.has_start)

    @cached_property
    def _slotted(self) -> Slotted:
        return self._in_slots(self.sample.rows)

    def _in_slots(self, rows: str) -> Slotted:
        return in_slots(self.session, rows, self.layers, self.keys, self.clock)


class SurvivalVariables(ModelVariables):
    """Those of a formula with Surv() on its left."""

    def __init__(
        self,
        needs: Needs,
        formula: str,
        known: Known | None,
        by: Sequence[str],
        knots: Mapping[Atom, Array] | None,
    ) -> None:
        dataset, (start, stop, event) = needs.dataset, surv_arguments(formula)
        terms = parse_terms(split_formula(formula)[1], dataset.scope, allows_strata=True)
        if not terms.terms:
            raise ExpressionError(
                f"{formula!r} has no term to estimate. For curves alone, use survival()."
            )
        self._follow_up = FollowUp.of(dataset, start, stop, event)
        self._strata = {}
        for place, atom in enumerate(terms.strata):
            variable = dataset.measurement(atom.text, exact=True)
            self._strata[f"baseline{place}"] = replace(variable, sql=variable.as_key("stratum"))
        others = self._follow_up.variables | self._strata
        # The baseline hazard is an intercept whatever the formula says, as it is in R.
        terms = replace(terms, intercept=True)
        super().__init__(needs, event, terms, known, by=by, knots=knots, others=others)

    def read(self, reading: Reading) -> SurvivalRows:
        data = super().read(reading)
        clock = self._follow_up.clock(data.session, data.rows)
        keys = [*(factor.column for factor in data.grouping), *self._strata]
        timed = replace(data, layers=[*data.layers, clock.layer])
        return SurvivalRows(**vars(timed), clock=clock, keys=keys)
