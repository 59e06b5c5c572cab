"""write_weights(), as an analysis."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from svyduck.analysis.base import Analysis, Origin
from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.weighting.export import write_weights


@dataclass(frozen=True)
class FinalWeights(Analysis[None, None]):
    """It writes every row of the source, so it is never run with other analyses."""

    path: str | os.PathLike[str]
    keep: Sequence[str]
    needs_variance = False

    def ask(self, needs: Needs) -> Callable[[Reading], None]:
        variable = partial(needs.dataset.variable, exact=True)
        kept = {text: needs.column(variable(text).sql) for text in self.keep}
        return lambda reading: write_weights(reading.sample, kept, self.path, reading.dataset)

    def result(self, numbers: None, origin: Origin) -> None:
        return None
