"""Which variables each was made from, so that a change in one can be followed to the others."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

from sqlglot import exp

from svyduck.expressions.derivations import assignments_in
from svyduck.expressions.parsing import parse
from svyduck.expressions.scope import Column, Scope
from svyduck.sources.dataset import Dataset

SOURCE = -1


@dataclass(frozen=True)
class Named:
    """A source's column, or the variable that the assignment numbered `step` made."""

    name: str
    step: int = SOURCE


class Lineage:
    """A name means what the assignments `before` some step made it, and by default all of them."""

    def __init__(self, dataset: Dataset) -> None:
        self.dataset, self.steps = dataset, assignments_in(dataset.derivations)
        self._names = {id(column): name for name, column in dataset.source_scope.columns.items()}

    def find(self, name: str, before: int | None = None) -> Named | None:
        for step, assigned in reversed(list(enumerate(self.steps[:before]))):
            if assigned.name.casefold() == name.casefold():
                return Named(assigned.name, step)
        column = self.dataset.source_scope.find(name)
        return Named(self._names[id(column)]) if column else None

    def named_in(self, text: str, before: int | None = None) -> list[Named]:
        if whole := self.find(text, before):
            return [whole]
        named = []
        for column in parse(text).find_all(exp.Column, bfs=False):
            parts = [part.name for part in column.parts]
            named.append(self.find(".".join(parts), before) or self.find(parts[0], before))
        return list(dict.fromkeys(filter(None, named)))

    def behind(self, texts: Iterable[str], held: Collection[Named] = ()) -> set[Named]:
        """All that the texts use, however indirectly. What is `held` uses nothing."""
        reached: set[Named] = set()
        waiting = [named for text in texts for named in self.named_in(text)]
        while waiting:
            named = waiting.pop()
            if named not in reached and named not in held and named.step != SOURCE:
                waiting += self.named_in(self.steps[named.step].text, named.step)
            reached.add(named)
        return reached

    def columns_behind(self, text: str, held: Collection[Named] = ()) -> set[Named]:
        """The source's columns among those, other than any that are held."""
        return {n for n in self.behind([text], held) if n.step == SOURCE and n not in held}

    def supposing(self, values: Mapping[Named, Column], needed: Collection[Named]) -> Dataset:
        """The same rows and domain, with the `needed` variables made again from these values."""
        supposed = self.dataset.narrowed(())
        own = {named.name: column for named, column in values.items() if named.step == SOURCE}
        supposed.scope = Scope({**self.dataset.source_scope.columns, **own})
        for step, assigned in enumerate(self.steps):
            if (named := Named(assigned.name, step)) in values:
                supposed.scope = supposed.scope.with_column(assigned.name, values[named])
            elif named in needed:
                supposed = supposed.assigned([assigned])
        return supposed

    def before(self, step: int) -> Dataset:
        """With the variables that an assignment could use."""
        return self.supposing({}, {Named(a.name, k) for k, a in enumerate(self.steps[:step])})
