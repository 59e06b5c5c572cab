"""Margins, effects and curves, each as a plan of averages."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import polars as pl

from svyduck.analysis.needs import Needs
from svyduck.errors import ExpressionError, SvyduckError, as_list, listing
from svyduck.inference.arrays import Array, block_diagonal
from svyduck.models.base import Scale
from svyduck.models.margins.analysis import Plan
from svyduck.models.margins.changes import Change, NoSlope, change_by_moving, changes_by_setting
from svyduck.models.margins.lineage import Named
from svyduck.models.margins.variables import ModelInputs, Settable
from svyduck.results.columns import crossed
from svyduck.results.pictures import Lines

MAX_SETTINGS = 1_000
Value = bool | int | float | str
At = str | Sequence[str] | Mapping[str, Value | Sequence[Value] | None]
_Chosen = list[tuple[Settable, list[float]]]


@dataclass(frozen=True)
class Margins:
    """The average prediction at each combination of some values."""

    at: At | None
    method: str = "margins"
    scale: Scale = "response"

    def plan(self, needs: Needs, inputs: ModelInputs) -> Plan:
        title = "Predictive margins of"
        if self.at is None or self.at == {}:
            return Plan(title, pl.DataFrame({"term": ["margin"]}), [Change()], np.eye(1))
        given = self.at if isinstance(self.at, Mapping) else dict.fromkeys(as_list(self.at, "at"))
        chosen: _Chosen = []
        for text, values in given.items():
            settable = inputs.find(text)
            chosen.append(
                (settable, settable.every() if values is None else settable.choose(values))
            )
        if len({settable.target for settable, _ in chosen}) < len(chosen):
            raise ExpressionError(f"at names a variable twice: {listing(given)}. Name it once.")
        labels, changes, grid = _crossed(needs, inputs, chosen)
        places = [k for k, (settable, _) in enumerate(chosen) if settable.categories is None]
        numbers = [(chosen[k][0], grid[:, [k]]) for k in places]
        along = max(places, key=lambda k: len(chosen[k][1]), default=0)
        is_line = bool(places) and len(chosen[along][1]) > 2
        picture = (lambda before: Lines(before + along)) if is_line else None
        return Plan(title, labels, changes, np.eye(len(changes)), numbers, picture=picture)


@dataclass(frozen=True)
class Effects:
    """The average derivative in each number, and each category's margin less the reference's."""

    variables: str | Sequence[str] | None
    method: str = "effects"
    scale: Scale = "response"

    def plan(self, needs: Needs, inputs: ModelInputs) -> Plan:
        if self.variables is None:
            settables = _usual_variables(inputs)
        else:
            settables = list(map(inputs.find, as_list(self.variables, "variables")))
        if not settables:
            raise SvyduckError("The model has no variables, so it has no effects.")
        names: list[str] = []
        changes, parts, notes = [], [], {}
        for settable in settables:
            if categories := settable.categories:
                changes += _crossed(needs, inputs, [(settable, settable.every())])[1]
                identity, labels = np.eye(categories.count), categories.labels
                reference = labels.pop(settable.reference)
                parts.append(
                    np.delete(identity - identity[settable.reference], settable.reference, 0)
                )
                names += [f"{settable.text}[{label} - {reference}]" for label in labels]
                continue
            try:
                changes.append(change_by_moving(needs, inputs, settable))
                parts.append(np.ones((1, 1)))
            except NoSlope as reason:
                if self.variables is not None:
                    raise ExpressionError(str(reason)) from None
                notes[len(names)] = str(reason)
                changes.append(Change())
                parts.append(np.zeros((1, 1)))
            names.append(settable.text)
        terms = pl.DataFrame({"term": names})
        return Plan(
            "Average marginal effects of", terms, changes, block_diagonal(parts), notes=notes
        )


def _usual_variables(inputs: ModelInputs) -> list[Settable]:
    """A number that enters only through one categorical term stands for that term."""
    settables: dict[object, Settable] = {}
    for named in inputs.written():
        settable, (first, *others) = inputs.find(named.name), inputs.using(named)
        is_alone = not any(
            inputs.behind[first] & inputs.behind[a] for a in inputs.atoms if a != first
        )
        if not (settable.categories or others) and first in inputs.matrix.factors and is_alone:
            settable = inputs.term(first, first.label)
        settables.setdefault(settable.target, settable)
    return list(settables.values())


@dataclass(frozen=True)
class Curve:
    """The linear predictor at some values of a number, less that at a reference."""

    x: str
    at: Any
    reference: Any
    method: str = "curve"
    scale: Scale = "link"

    def plan(self, needs: Needs, inputs: ModelInputs) -> Plan:
        number = number_of(inputs, self.x)
        at, [reference] = number.choose(self.at), number.choose([self.reference])
        categories, averaged = _modifiers(inputs, number)
        every: _Chosen = [(settable, settable.every()) for settable in categories]
        _, changes, _ = _crossed(needs, inputs, [*every, (number, [*at, reference])])
        count = len(changes) // (len(at) + 1)
        each = np.hstack([np.eye(len(at)), -np.ones((len(at), 1))])
        used = np.tile(np.column_stack([at, np.full(len(at), reference)]), (count, 1))
        captions = [f"Against {self.x} = {reference:.7g}"]
        if averaged:
            captions.append(f"Averaged over {', '.join(averaged)}, whose values are held fixed")
        return Plan(
            "Curve of",
            _labels(inputs, [*every, (number, at)]),
            changes,
            block_diagonal([each] * count),
            [(number, used)],
            captions=captions,
            picture=lambda before: Lines(before + len(every)),
        )


def number_of(inputs: ModelInputs, text: str) -> Settable:
    number = inputs.find(text)
    if number.categories is not None:
        raise ExpressionError(
            f"{text!r} is categorical in the model, so it has no curve. Use margins({text!r})."
        )
    return number


def _modifiers(inputs: ModelInputs, number: Settable) -> tuple[list[Settable], list[str]]:
    """The categorical terms that a number interacts with, and the other variables that it does."""
    assert isinstance(number.target, Named)
    matrix, users = inputs.matrix, inputs.using(number.target)
    met = [atom for term in matrix.terms.terms if set(term) & set(users) for atom in term]
    factors = [atom for atom in dict.fromkeys(met) if atom in matrix.factors and atom not in users]
    others = [atom for atom in [*met, *users] if atom not in factors]
    columns = (inputs.lineage.columns_behind(atom.text, [number.target]) for atom in others)
    averaged = sorted({named.name for behind in columns for named in behind})
    return [inputs.term(atom, atom.text) for atom in factors], averaged


def _crossed(
    needs: Needs, inputs: ModelInputs, chosen: _Chosen
) -> tuple[pl.DataFrame, list[Change], Array]:
    """Every combination, the last variable varying fastest, with its label and its values."""
    if (count := math.prod(len(values) for _, values in chosen)) > MAX_SETTINGS:
        raise SvyduckError(
            f"{listing(s.text for s, _ in chosen)} would be set in {count:,} ways, but the limit "
            f"is {MAX_SETTINGS:,}. Give fewer values."
        )
    grid = list(itertools.product(*(values for _, values in chosen)))
    settings = [[(s, v) for (s, _), v in zip(chosen, row, strict=True)] for row in grid]
    changes = changes_by_setting(needs, inputs, settings)
    return _labels(inputs, chosen), changes, np.array(grid, dtype=float)


def _labels(inputs: ModelInputs, chosen: _Chosen) -> pl.DataFrame:
    frames = [settable.labels(values, inputs.lineage).to_frame() for settable, values in chosen]
    return reduce(crossed, frames)
