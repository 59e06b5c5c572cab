"""One reading of a design's rows, and each analysis's part of it."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from svyduck.analysis.needs import Needs
from svyduck.analysis.no_rows import no_rows
from svyduck.designs.base import Sample, SamplingPlan, Summary, Totals
from svyduck.designs.request import RowRequest
from svyduck.expressions.quoting import all_of
from svyduck.sources.dataset import Dataset
from svyduck.sources.versions import Version


class SharedRows:
    """Reads and weights the columns that some analyses need, when one of them first asks."""

    def __init__(
        self, dataset: Dataset, plan: SamplingPlan, needs: Sequence[Needs], *, strict: bool
    ) -> None:
        self._dataset, self._plan, self._strict = dataset.unassigned(), plan, strict
        self._only = (
            needs[0] if len(needs) == 1 and needs[0].dataset.domain == dataset.domain else None
        )
        self._columns: dict[str, str] = {}
        self._domains = {dataset.domain: "TRUE"}
        self._sample: Sample | None = None
        self._versions: list[Version] = []
        for asked in needs:
            self._columns |= asked.all_columns()
            if asked.numbered:
                self._dataset.rows = asked.numbered.joined_to(self._dataset.rows)
            if (domain := asked.dataset.domain) not in self._domains:
                self._domains[domain] = f"domain{len(self._domains)}"
                self._columns[self._domains[domain]] = domain

    @property
    def versions(self) -> tuple[Version, ...]:
        """Of the source, and of those beside it."""
        return tuple(self._versions)

    def held(self) -> Sample:
        if self._sample is None:
            self._dataset.session.announce("Reading rows")
            request = RowRequest(self._columns, strict=self._strict)
            if self._only:
                complete = "TRUE" if self._only.numbered else self._only.complete
                request = replace(request, complete=complete, passes=self._only.passes)
            sample = self._plan.hold(self._dataset, request)
            self._note(sample.summary)
            self._sample = sample
        return self._sample

    def sample_for(self, needs: Needs) -> Sample:
        """It may not have been counted yet."""
        return self.held().narrowed(self._condition(needs))

    def domain_of(self, needs: Needs) -> Sample:
        """For one with numbered groups: its rows that have weight, complete or not."""
        return self.held().narrowed(self._domains[needs.dataset.domain])

    def totals_for(self, needs: Needs) -> Totals:
        """An analysis that is alone, and wants only totals, may have them without stored rows."""
        tabulation = needs.tabulation(list(needs.keys))
        if self._only and needs.complete == "TRUE" and self._sample is None:
            self._dataset.session.announce("Totalling")
            totals = self._plan.tabulate(self._dataset, self._columns, tabulation)
            self._note(totals.summary)
            return totals
        sample = self.sample_for(needs)
        self._dataset.session.announce("Totalling")
        return sample.tabulate(sample.rows, tabulation)

    def _condition(self, needs: Needs) -> str:
        is_narrowed = self._only and not needs.numbered
        return all_of([] if is_narrowed else [self._domains[needs.dataset.domain], needs.complete])

    def _note(self, summary: Summary) -> None:
        self._versions = [summary.version, *self._dataset.versions_beside()]


class Reading:
    """What an analysis answers from. Nothing is read for it that it does not use."""

    def __init__(self, shared: SharedRows, needs: Needs) -> None:
        self._shared, self._needs = shared, needs
        self.dataset, self.session = needs.dataset, needs.dataset.session

    @cached_property
    def sample(self) -> Sample:
        """The rows that count, with the columns that were asked for."""
        return self.uncounted().counted()

    def within(self, condition: str) -> "Reading":
        """One whose `sample` has only the rows that meet a condition."""
        narrowed = copy.copy(self)
        narrowed.sample = self.uncounted().within(condition)
        return narrowed

    def uncounted(self) -> Sample:
        """The same for an analysis whose own first pass can count them."""
        return self._shared.sample_for(self._needs)

    def whole_domain(self) -> Sample:
        return self._shared.domain_of(self._needs)

    def totals(self) -> Totals:
        """The totals and counts that were asked for, by group."""
        totals = self._shared.totals_for(self._needs)
        if totals.groups.is_empty():
            raise no_rows(self.dataset, [])
        return totals
