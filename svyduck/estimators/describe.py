"""Counts a design's rows and units, and summarizes its weights."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from svyduck.analysis.base import Analysis, Origin
from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.designs.base import Summary
from svyduck.engines.templates import aggregate
from svyduck.results.description import Description


class Describe(Analysis[tuple[Description, Summary], Description]):
    """It accepts a design that allows no variance, so as to show why."""

    needs_variance = False

    def ask(self, needs: Needs) -> Callable[[Reading], tuple[Description, Summary]]:
        return _answer

    def result(self, numbers: tuple[Description, Summary], origin: Origin) -> Description:
        description, summary = numbers
        return replace(description, _captions=origin.captions(summary)[:-1])

    def pooled(self, results: Sequence[Description]) -> Description:
        first = results[0]
        return replace(
            first, _captions=[f"The first of {len(results)} imputations", *first._captions]
        )


def _answer(reading: Reading) -> tuple[Description, Summary]:
    sample, summary = reading.sample, reading.sample.summary
    wanted = {"low": "min(w)", "high": "max(w)", "total": "sum(w)", "squares": "sum(w * w)"}
    low, high, total, squares = reading.session.fetch(aggregate(sample.rows, wanted)).row(0)
    description = Description(
        rows=summary.rows,
        n=summary.n,
        strata=summary.strata,
        psus=summary.psus,
        replicates=summary.replicates,
        df=summary.df,
        lonely_strata=summary.lonely_strata,
        min_weight=low,
        max_weight=high,
        total_weight=total or 0.0,
        effective_size=total**2 / squares if summary.n else 0.0,
        steps=sample.describe_steps(sample.narrowing) if sample.describe_steps else None,
    )
    return description, summary
