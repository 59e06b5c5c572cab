"""The result of a test."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import polars as pl

from svyduck.engines.log import Log
from svyduck.inference.hypotheses import TAILS, Evidence, Outcome
from svyduck.results.display import number
from svyduck.results.formatted import Reportable

TEST_COLUMNS = ("statistic", "df", "denominator_df", "p_value")


@dataclass(frozen=True)
class Poolable:
    """What a test is made of, for pooling it with the same test in other imputations."""

    evidence: Evidence
    df: float
    adjusted: bool = False
    tail: str = TAILS[0]
    of: Hashable = None
    """The categories that the evidence is about, where they may differ."""


class HypothesisTest(Reportable):
    """A test, with its statistic on the F scale.

    Attributes:
        statistic: W/p for a Wald test of p restrictions, and Λ/Σλ for a Rao-Scott test.
        df, denominator_df: those of the reference distribution.
        design_effects: the generalized design effects λ, largest first, where they exist.
    """

    def __init__(
        self,
        hypothesis: str,
        outcome: Outcome,
        captions: Sequence[str],
        log: Log,
        poolable: Poolable | None = None,
        note: str | None = None,
    ) -> None:
        self._outcome, self._note = outcome, note
        self.statistic = outcome.statistic
        self.df = float(outcome.df)
        self.denominator_df = float(outcome.denominator_df)
        self.p_value = outcome.p_value
        self.design_effects = outcome.design_effects
        self._hypothesis, self._method = hypothesis, outcome.method
        self._captions, self._log, self._poolable = captions, log, poolable

    @property
    def table(self) -> pl.DataFrame:
        """One row: term, statistic, df, denominator_df and p_value."""
        figures = {name: [getattr(self, name)] for name in TEST_COLUMNS}
        return pl.DataFrame({"term": [self._hypothesis], **figures})

    @property
    def sql(self) -> list[str]:
        """The statements that were run for the test, in order."""
        return self._log.sql()

    def _view(self) -> tuple[Sequence[str], pl.DataFrame]:
        captions = [f"Test: {self._method}", *self._captions]
        if effects := self.design_effects:
            shown = ", ".join(number(effect, 3) for effect in effects[:10])
            captions.append(f"Design effects: {shown}{', …' if effects[10:] else ''}")
        return captions, self.table
