"""Caps weights, and scales the others in proportion so that the total stays the same."""

import math
from dataclasses import dataclass

import numpy as np

from svyduck.errors import DesignError, is_number
from svyduck.expressions.quoting import double
from svyduck.sources.dataset import Dataset
from svyduck.totals.vector import Block, RowVector
from svyduck.weighting.chain import Adjustment, Rule, Step, first_fault


@dataclass(frozen=True, eq=False)
class Trimming(Step):
    """Keeps the total weight, with each row's between two limits."""

    lower: float | None
    upper: float | None

    def __post_init__(self) -> None:
        given = [limit for limit in (self.lower, self.upper) if limit is not None]
        usable = all(is_number(limit) and 0 < limit < math.inf for limit in given)
        if not (given and usable) or (given[1:] and given[0] >= given[1]):
            raise DesignError(
                f"trim takes upper=, lower= or both: weights above zero, with lower below "
                f"upper, not lower={self.lower!r} and upper={self.upper!r}."
            )

    def __str__(self) -> str:
        limits = {"at least": self.lower, "at most": self.upper}
        shown = (f"{word} {limit:.10g}" for word, limit in limits.items() if limit is not None)
        return f"trimmed to {' and '.join(shown)}"

    def bind(self, dataset: Dataset, prefix: str) -> Adjustment:
        lower = double(-math.inf if self.lower is None else self.lower)
        upper = double(math.inf if self.upper is None else self.upper)
        free = f"CAST({{w}} * {{g}} BETWEEN {lower} AND {upper} AS DOUBLE)"
        rule = Rule(
            "exp({eta})",
            slope=f"{{w}} * {{g}} * {free}",
            weight=f"least(greatest({{w}} * {{g}}, {lower}), {upper})",
            carry=f"{{g}} * {free}",
            piecewise=True,
        )

        def explain(_: str, entry: int) -> DesignError:
            return DesignError(
                f"The weights cannot be {self} and keep their total: their mean lies outside. "
                "The limits are weights, not multiples of one; describe() shows their range."
            )

        columns, vector = {f"{prefix}_fault": first_fault([])}, RowVector([Block(())])
        return Adjustment(
            str(self), prefix, rule, columns, vector, np.zeros(1), explain, keeps_totals=True
        )
