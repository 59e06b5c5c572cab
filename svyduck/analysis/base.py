"""What an analysis is, and what its result knows of where it came from."""

import io
import pickle
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.designs.base import Summary
from svyduck.designs.spec import DesignSpec
from svyduck.engines.log import Log
from svyduck.errors import SourceError
from svyduck.expressions.derivations import Derivation, assignments_in, conditions_in
from svyduck.results.context import Context
from svyduck.results.labels import Labels
from svyduck.results.pooling import pool_results
from svyduck.sources.frames import Frame
from svyduck.sources.versions import Version

Numbers = TypeVar("Numbers")
Result = TypeVar("Result")


class Analysis(ABC, Generic[Numbers, Result]):
    """A question. It holds the user's text, and never opens or runs anything itself."""

    needs_variance = True
    """If not, it accepts a design that allows none, such as one with a lonely PSU."""

    @abstractmethod
    def ask(self, needs: Needs) -> Callable[[Reading], Numbers]:
        """Says what it needs, and returns the way to answer once that has been read."""

    @abstractmethod
    def result(self, numbers: Numbers, origin: "Origin") -> Result:
        """What the user gets. The source is closed by now."""

    def alike_in_all(
        self, on_first: Callable[["Analysis[Numbers, Result]"], Result]
    ) -> "Analysis[Numbers, Result]":
        """The question for every imputation, with any choice that the first must settle for all."""
        return self

    def pooled(self, results: Sequence[Result]) -> Result:
        """From its result in each imputation. Estimates and tests need nothing but this."""
        return pool_results(results, of_design=True)


@dataclass(frozen=True)
class Origin:
    """The design and the version of its source that gave a result, for its follow-ups."""

    derivations: tuple[Derivation, ...]
    log: Log
    spec: DesignSpec | None
    """None in a pickle, if it would have brought the rows along."""
    versions: Sequence[Version]
    runner: Callable[[DesignSpec, Analysis[Any, Any], Sequence[Version]], Any]
    labels: Labels

    def follow_up(self, analysis: Analysis[Any, Result]) -> Result:
        """On the same rows. It raises if they have changed."""
        result: Result = self.runner(self.design(), analysis, self.versions)
        return result

    def design(self) -> DesignSpec:
        if self.spec is None:
            raise SourceError(
                "This needs the survey's rows, and a result that was pickled does not hold them. "
                "Ask for it before pickling, or compute the result again from the design."
            )
        return self.spec

    def captions(self, summary: Summary, note: str | None = None) -> list[str]:
        captions = [f"Design: {summary.description}"]
        conditions = conditions_in(self.derivations)
        if len(conditions) == 1:
            captions.append(f"Domain: {conditions[0]}")
        elif conditions:
            captions.append(f"Domain: {' AND '.join(f'({text})' for text in conditions)}")
        for variable in assignments_in(self.derivations):
            if variable.fixed:
                captions.append(f"Fixed in {variable.name}: {'; '.join(map(str, variable.fixed))}")
        is_clustered = summary.psus is not None and summary.psus < summary.rows
        if is_clustered and self.spec and (caveat := self.spec.source.clustering_caveat):
            captions.append(f"Note: {caveat}")
        if note:
            captions.append(f"Note: {note}")
        used = f"Rows used: {summary.n:,} of {summary.rows:,}; design df: {summary.df:,.10g}"
        return [*captions, used]

    def context(
        self, title: str, summary: Summary, confidence: float, note: str | None = None
    ) -> Context:
        return Context(
            kind=title,
            captions=[title, *self.captions(summary, note)],
            log=self.log,
            df=summary.df,
            n=summary.n,
            confidence=confidence,
            indefinite=summary.indefinite,
            note=note,
            labels=self.labels,
        )

    def survives_pickling(self) -> bool:
        """Whether the design names files, and holds no frame or connection."""
        try:
            _WithoutFrames(io.BytesIO()).dump(self.spec)
        except (pickle.PicklingError, TypeError, AttributeError):
            return False
        return self.spec is not None

    def __reduce__(self) -> tuple[object, ...]:
        spec = self.spec if self.survives_pickling() else None
        return Origin, (self.derivations, self.log, spec, self.versions, self.runner, self.labels)

    def __deepcopy__(self, memo: object) -> "Origin":
        return self


class _WithoutFrames(pickle.Pickler):
    """Stops at the first frame."""

    def persistent_id(self, part: object) -> None:
        if isinstance(part, Frame):
            raise pickle.PicklingError("a frame holds rows")
