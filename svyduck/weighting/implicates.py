"""A source that holds several imputed copies of a sample, as a source for each."""

from dataclasses import dataclass, replace

from svyduck.designs.spec import DesignSpec
from svyduck.engines.session import Session
from svyduck.engines.templates import aggregate, select
from svyduck.errors import DesignError, EmptySource, listing
from svyduck.expressions.derivations import Assign, assignments_in
from svyduck.expressions.quoting import string
from svyduck.sources.base import Binding, Source
from svyduck.sources.dataset import Dataset
from svyduck.sources.versions import checksum
from svyduck.weighting.imputation import MAX_IMPUTATIONS


def find_implicates(dataset: Dataset, spec: DesignSpec, text: str) -> list[Source]:
    """It checks that they have the same design."""
    plain = dataset.unassigned()
    own = spec.plan.own_variables(plain)
    columns = {"number": dataset.variable(text, exact=True).as_key("implicate")}
    columns["design"] = checksum(plain.variable(name, exact=True).sql for name in own)
    sums = {"row_count": "count(*)", "design": "CAST(sum(design) AS BIGINT)"}
    summed = aggregate(select(dataset.rows, columns), sums, ["number"])
    copies = dataset.session.fetch(
        f"SELECT CAST(number AS VARCHAR) AS text, row_count, design FROM ({summed}) "
        f"ORDER BY number LIMIT {MAX_IMPUTATIONS + 1}"
    ).rows()
    if not copies:
        raise EmptySource
    if any(number is None for number, _, _ in copies):
        raise DesignError(f"{text!r} is missing in some rows, so their implicate is unknown.")
    if not 2 <= len(copies) <= MAX_IMPUTATIONS:
        raise DesignError(
            f"{text!r} must number from 2 to {MAX_IMPUTATIONS:,} implicates, but has "
            f"{'one value' if len(copies) == 1 else 'more values'}."
        )
    _require_alike(copies, text, own)
    assignments = assignments_in(spec.derivations)
    return [_Implicate(spec.source, assignments, text, number) for number, _, _ in copies]


def _require_alike(copies: list[tuple[str, int, int]], text: str, own: list[str]) -> None:
    first, first_count, first_design = copies[0]
    for number, count, design in copies[1:]:
        if (count, design) != (first_count, first_design):
            how = f"they have other values of {listing(own, most=5)}"
            if count != first_count:
                how = f"they have {first_count:,} and {count:,} rows"
            raise DesignError(
                f"The implicates {first} and {number} of {text!r} differ in their design: {how}. "
                "Each must be a copy of the whole sample. If their weights are meant to differ, "
                "make a design of each with sd.query(...), and give the list to sd.pool."
            )


@dataclass(frozen=True, eq=False)
class _Implicate(Source):
    """The rows of a source in which a variable has one value."""

    stacked: Source
    assignments: tuple[Assign, ...]
    variable: str
    number: str

    def __str__(self) -> str:
        return f"implicate {self.number} of {self.stacked}"

    @property
    def host(self) -> object:
        return self.stacked.host

    def bind(self, session: Session) -> Binding:
        dataset = Dataset(session, self.stacked, self.assignments)
        binding, variable = dataset.binding, dataset.variable(self.variable, exact=True)
        is_own = f"{variable.sql} = CAST({string(self.number)} AS {variable.type.sql})"
        rows = select(binding.sql, {}, is_own, keep=True)
        stamps = binding.stamps and (binding.stamps, is_own)
        return replace(binding, sql=rows, fixed_rows=None, stamps=stamps)
