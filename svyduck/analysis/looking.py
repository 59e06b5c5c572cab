"""Work on a design's source that needs no weights."""

from collections.abc import Callable
from dataclasses import dataclass

from svyduck.analysis.base import Analysis, Origin, Result
from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.sources.dataset import Dataset


@dataclass(frozen=True)
class Look(Analysis[Result, Result]):
    """Its result is what the work gives."""

    work: Callable[[Dataset], Result]

    def ask(self, needs: Needs) -> Callable[[Reading], Result]:
        return lambda reading: self.work(reading.dataset)

    def result(self, numbers: Result, origin: Origin) -> Result:
        return numbers
