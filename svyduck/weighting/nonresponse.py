"""Weighting classes: respondents take on the weight of those who did not respond."""

from dataclasses import dataclass

import numpy as np

from svyduck.errors import DesignError
from svyduck.sources.dataset import Dataset
from svyduck.totals.vector import Block, Factor, RowVector, as_code
from svyduck.weighting.calibration import PROPORTIONAL
from svyduck.weighting.chain import Adjustment, Step, first_fault
from svyduck.weighting.margins import found_classes, missing_value


def unknown_response(responded: str) -> str:
    return (
        f"Whether a row responded, {responded!r}, is missing (NULL) in some rows. "
        f"If those did not, give coalesce({responded}, FALSE)."
    )


@dataclass(frozen=True, eq=False)
class Nonresponse(Step):
    """Keeps the total weight of each class, and gives it all to those who responded."""

    responded: str
    by: tuple[str, ...]

    def __str__(self) -> str:
        return "adjusted for nonresponse" + (f" by {' × '.join(self.by)}" if self.by else "")

    def bind(self, dataset: Dataset, prefix: str) -> Adjustment:
        responded, flag = dataset.variable(self.responded).as_condition(), f"{prefix}_responded"
        columns = {flag: f"coalesce({responded}, FALSE)"}
        faults = [(f"({responded}) IS NULL", unknown_response(self.responded))]
        classes = found_classes(dataset, self.by, f"{prefix}_code") if self.by else None
        factors = (Factor(f"{prefix}_code", max(len(classes.cells), 1)),) if classes else ()
        if classes:
            columns[f"{prefix}_code"] = as_code(f"coalesce({classes.code}, 1)", len(classes.cells))
            faults += map(missing_value, classes.variables)

        def explain(_: str, entry: int) -> DesignError:
            place = f"The class {classes.label(entry)}" if classes else "The sample"
            return DesignError(
                f"{place} has no respondents ({self.responded}) to take on its weight. "
                "Merge it with another class."
            )

        return Adjustment(
            str(self),
            prefix,
            PROPORTIONAL,
            columns | {f"{prefix}_fault": first_fault(faults)},
            RowVector([block := Block(factors)]),
            np.zeros(block.size),
            explain,
            keeps_totals=True,
            condition=flag,
        )
