"""Multiple hot-deck imputation, as a source that fills in another's missing values."""

from dataclasses import dataclass
from numbers import Integral

from svyduck.designs.request import RowRequest
from svyduck.designs.spec import DesignSpec
from svyduck.engines.session import Session
from svyduck.engines.templates import render
from svyduck.errors import DesignError
from svyduck.expressions.quoting import identifier
from svyduck.sources.base import Binding, Source
from svyduck.sources.dataset import Dataset

MAX_IMPUTATIONS = 1_000


def imputations(
    spec: DesignSpec, ys: list[str], by: list[str], count: int, seed: int
) -> list[Source]:
    whole = isinstance(count, Integral) and isinstance(seed, Integral)
    if not (whole and 2 <= count <= MAX_IMPUTATIONS):
        raise DesignError(
            f"count must be a whole number from 2 to {MAX_IMPUTATIONS:,} and seed a whole number, "
            f"not {count!r} and {seed!r}."
        )
    return [_Imputed(spec, ys, by, int(seed), number) for number in range(1, count + 1)]


@dataclass(frozen=True, eq=False)
class _Imputed(Source):
    """A design's source, with the gaps filled as in the imputation of this `number`."""

    clustering_caveat = "donors come from any PSU, so errors are too small where much is imputed"

    spec: DesignSpec
    ys: list[str]
    by: list[str]
    seed: int
    number: int

    def __str__(self) -> str:
        return f"imputation {self.number} (seed {self.seed}) of {self.spec.source}"

    @property
    def host(self) -> object:
        return self.spec.source.host

    def bind(self, session: Session) -> Binding:
        dataset = Dataset(session, self.spec.source, self.spec.derivations, self.spec.memory)
        names = [identifier(column.engine_name) for column in dataset.source_scope.columns.values()]
        targets = {f"y{j}": dataset.scope.require(y) for j, y in enumerate(self.ys)}
        for y, column in zip(self.ys, targets.values(), strict=True):
            if column.definition is not None:
                raise DesignError(
                    f"{y!r} is an assigned variable. Impute the columns that it is made from."
                )
        values = {name: dataset.variable(y).sql for name, y in zip(targets, self.ys, strict=True)}
        keys = {
            f"key{j}": dataset.measurement(text, exact=True).as_key("class")
            for j, text in enumerate(self.by or ["1"])
        }
        number = dataset.number_rows()
        numbered = dataset.rows
        columns = values | keys | {"row_key": number}
        request = RowRequest(columns, passes="copy", strict=False)
        sample = self.spec.plan.hold(dataset.unassigned(), request)
        sql = render(
            "hot_deck",
            rows=sample.rows,
            keys=list(keys),
            values=list(values),
            known=" AND ".join(f"{name} IS NOT NULL" for name in values),
            seed=self.seed,
            number=self.number,
        )
        donated = session.store("donated", sql)
        session.drop(sample.table)
        self._require_donors(session, donated, list(keys))
        dataset.warn_of_filled()

        filled = {
            identifier(column.engine_name): f"coalesce({values[name]}, svyduck_{name})"
            for name, column in targets.items()
        }
        listed = ", ".join(f"{filled.get(name, name)} AS {name}" for name in names)
        sql = (
            f"(SELECT {listed} FROM {numbered} LEFT JOIN {donated} ON {number} = svyduck_recipient)"
        )
        return Binding(
            sql, dataset.binding.names, dataset.verify, dataset.inputs, dataset.binding.traits
        )

    def _require_donors(self, session: Session, donated: str, keys: list[str]) -> None:
        columns = ", ".join(f"svyduck_{key}" for key in keys)
        sql = f"SELECT {columns} FROM {donated} WHERE svyduck_donor IS NULL ORDER BY ALL LIMIT 1"
        for row in session.fetch(sql).rows():
            named = ", ".join(f"{text} = {v!r}" for text, v in zip(self.by, row, strict=False))
            raise DesignError(
                f"{f'The class {named}' if named else 'The sample'} has no row with a value of "
                f"{' and '.join(map(repr, self.ys))} to impute from. Merge it with another class."
            )
