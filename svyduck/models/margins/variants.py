"""A model's columns again, under other names, for each of several changes to its inputs.

They stand side by side in a row, so one pass serves them all and only what changes is repeated.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from svyduck.expressions.printing import as_layers
from svyduck.expressions.quoting import balanced_sum, double
from svyduck.inference.arrays import Array, Integers
from svyduck.models.base import Formula
from svyduck.models.likelihood import LinearPredictor
from svyduck.models.margins.changes import OFFSETS, Change
from svyduck.totals.vector import Block, Factor, RowVector, cells_within, product

Layers = list[dict[str, str]]


@dataclass(frozen=True)
class Part:
    """A block that stands for some `entries` of a predictor's vector."""

    block: Block
    entries: Integers


@dataclass(frozen=True)
class Quantity:
    """A value in each row. Its gradient in θ is the sum of multiplier·block·matrix."""

    value: str
    gradient: list[tuple[str, Block, Array]]
    is_defined: str


class Variant:
    """One change, whose columns have a suffix."""

    def __init__(self, formula: Formula, change: Change, suffix: str) -> None:
        self._formula, self._change, self._suffix = formula, change, suffix
        matrix, means = formula.matrix, formula.means
        self._names = {name: name + suffix for name in change.values}
        numbers = {n: sql for number in matrix.numbers.values() for n, sql in number.layer.items()}
        self.inputs = [{self._names[name]: sql for name, sql in change.values.items()}]
        self.inputs += self._copied([numbers, *matrix.expansion.layers])

        self._kept, self._changed = list[Part](), list[Part]()
        for block, span in matrix.expansion.vector.spans():
            part = self._as_changed(block, span.start)
            (self._kept if part.block == block else self._changed).append(part)
        self._rates = self._rates_of_z() if change.rates else []

        self._names |= {p.name: p.name + suffix for p in means.predictors if p.uses_terms}
        self._names |= {f"{p.name}_rate": f"{p.name}_rate{suffix}" for p in means.predictors}
        outputs = means.layers + (means.rate_layers if change.rates else [])
        self._names |= {name: name + suffix for layer in outputs for name in layer}
        self.outputs = [
            {self._names[n]: self.rename(sql) for n, sql in layer.items()} for layer in outputs
        ]

    @property
    def kept(self) -> tuple[Block, ...]:
        """The blocks of Z that it leaves as they are."""
        return tuple(part.block for part in self._kept)

    def kept_layers(self, p: LinearPredictor, theta: Array, name: str, count: int) -> Layers:
        """Their part of a predictor, for about so many rows."""
        if not self._kept:
            return [{name: "0e0"}]
        return RowVector(self.kept).dot_layers(_at(self._kept, p.coefficients(theta)), name, count)

    def predictors(self, theta: Array, kept: dict[str, str]) -> dict[str, str]:
        """`kept` names the `kept_layers` of each predictor that uses the terms."""
        layer, rates = {}, self._change.rates or {}
        for p in self._formula.means.predictors:
            value, rate = [], []
            if p.uses_terms:
                value = [kept[p.name], _dot(self._changed, p.coefficients(theta))]
                rate = [_dot(self._rates, p.coefficients(theta))]
                if p.has_offset:
                    value.append(self.rename(OFFSETS))
                    rate += [self.rate_name(OFFSETS)] if OFFSETS in rates else []
                layer[self.rename(p.name)] = balanced_sum(value)
            if rates:
                layer[self.rename(f"{p.name}_rate")] = balanced_sum(rate)
        return layer

    def quantities(self) -> list[Quantity]:
        """One for each of the model's predictions."""
        means, quantities = self._formula.means, []
        parts = [*self._kept, *self._changed]
        for prediction in means.predictions:
            value, gradient = self.rename(prediction.value), []
            slopes = {name: self.rename(sql) for name, sql in prediction.slopes.items()}
            if self._change.rates:
                terms = (f"({sql}) * {self.rename(f'{name}_rate')}" for name, sql in slopes.items())
                value = balanced_sum(list(terms))
                gradient = self._gradient(slopes, self._rates, with_others=False)
                slopes = {name: self.rename(sql) for name, sql in prediction.rate_slopes.items()}
            gradient += self._gradient(slopes, parts, with_others=True)
            is_defined = f"{self.rename(means.valid)} AND isfinite({value})"
            quantities.append(Quantity(f"({value})", gradient, is_defined))
        return quantities

    def undetermined(self) -> str | None:
        """SQL that is true in a row that needs a coefficient which could not be estimated."""
        unseen = self._formula.matrix.basis.unseen
        if not unseen.any():
            return None
        if not self._change.rates:
            return f"abs({_dot([*self._kept, *self._changed], unseen)}) > 1e-6"
        # A rate has units, so it is measured against the size of its own terms.
        largest = self._formula.matrix.expansion.largest
        sizes = dict(zip(self._formula.matrix.expansion.vector.blocks, largest, strict=True))
        scale = [
            f"abs({self.rate_name(b.value)}) / {double(size or 1)}"
            for b, size in sizes.items()
            if self._is_moving(b)
        ]
        return f"abs({_dot(self._rates, unseen)}) > 1e-6 * ({balanced_sum(scale)})"

    def rate_layer(self) -> dict[str, str]:
        """The rates of Z's values, after those of the inputs."""
        slopes = self._formula.matrix.expansion.slopes
        return {
            self.rate_name(value): balanced_sum(terms)
            for value in slopes
            if (terms := self._rate_terms(value))
        }

    def rate_name(self, column: str) -> str:
        return f"{column}_moves{self._suffix}"

    def rename(self, sql: str) -> str:
        """Only names of ours are in it, and no text of a user's."""
        return re.sub(r"\b[a-z]\w*", lambda word: self._names.get(word[0], word[0]), sql)

    def _copied(self, layers: Layers) -> Layers:
        """Of each layer, the columns that depend on one that has changed."""
        copies = []
        for layer in layers:
            renamed = {name: self.rename(sql) for name, sql in layer.items()}
            changed = [name for name, sql in layer.items() if renamed[name] != sql]
            self._names |= {name: name + self._suffix for name in changed}
            copies.append({self._names[name]: renamed[name] for name in changed})
        return copies

    def _as_changed(self, block: Block, start: int) -> Part:
        """A factor that is set to one category leaves the block, as do its other cells."""
        cells, codes = np.arange(block.size), self._change.codes
        for factor in (factor for factor in block.factors if factor.column in codes):
            cells = cells[cells_within((factor,), block.factors, cells) == codes[factor.column] - 1]
        factors = tuple(
            Factor(self._names[factor.column], factor.size)
            if factor.column in self._names
            else factor
            for factor in block.factors
            if factor.column not in codes
        )
        return Part(Block(factors, self.rename(block.value)), start + cells)

    def _is_moving(self, block: Block) -> bool:
        return bool(self._rate_terms(block.value))

    def _rates_of_z(self) -> list[Part]:
        return [
            Part(
                Block(block.factors, self.rate_name(block.value)), np.arange(span.start, span.stop)
            )
            for block, span in self._formula.matrix.expansion.vector.spans()
            if self._is_moving(block)
        ]

    def _rate_terms(self, value: str) -> list[str]:
        """By the product rule, for one of Z's values."""
        matrix, rates, terms = self._formula.matrix, self._change.rates or {}, []
        moving = {
            column: f"({slope}) * {self.rate_name(number.variable)}"
            for number in matrix.numbers.values()
            for column, slope in number.slopes.items()
            if number.variable in rates
        }
        for numbers, share in matrix.expansion.slopes.get(value, {}).items():
            for place, column in enumerate(numbers):
                if column in moving:
                    others = [*numbers[:place], *numbers[place + 1 :]]
                    terms.append(product(double(share), moving[column], *others))
        return terms

    def _gradient(
        self, slopes: dict[str, str], of_z: list[Part], *, with_others: bool
    ) -> list[tuple[str, Block, Array]]:
        gradient = []
        for p in (p for p in self._formula.means.predictors if p.name in slopes):
            parts = of_z
            if not p.uses_terms:
                spans = p.vector.spans() if with_others else ()
                parts = [Part(block, np.arange(span.start, span.stop)) for block, span in spans]
            gradient += [(slopes[p.name], part.block, p.to_vector[part.entries]) for part in parts]
        return gradient


class Variants:
    """Several changes to one model."""

    def __init__(self, formula: Formula, changes: Sequence[Change]) -> None:
        self._formula, self._changes = formula, changes
        self.each = [Variant(formula, change, f"_if{k}") for k, change in enumerate(changes)]
        self.quantities = [quantity for variant in self.each for quantity in variant.quantities()]

    def layers(self, theta: Array, row_count: int) -> Layers:
        """From the model's rows to all that the quantities use."""
        predictors, each = self._formula.means.predictors, self.each
        layers = [*self._formula.matrix.expansion.layers, *_together([v.inputs for v in each])]
        rates = {
            variant.rate_name(name): rate
            for variant, change in zip(each, self._changes, strict=True)
            for name, rate in (change.rates or {}).items()
        }
        layers += [*as_layers(rates, str), *_together([[v.rate_layer()] for v in each])]

        shared: dict[tuple[Block, ...], dict[str, str]] = {}
        for variant in each:
            if variant.kept not in shared:
                names = {p.name: f"{p.name}_kept{len(shared)}" for p in predictors if p.uses_terms}
                shared[variant.kept] = names
                own = (
                    variant.kept_layers(p, theta, names[p.name], row_count)
                    for p in predictors
                    if p.uses_terms
                )
                layers += [layer for listed in own for layer in listed]
        layers.append(
            {p.name: p.vector.dot(p.coefficients(theta)) for p in predictors if not p.uses_terms}
        )
        outputs = [[v.predictors(theta, shared[v.kept]), *v.outputs] for v in each]
        return layers + _together(outputs)


def _together(stacks: list[Layers]) -> Layers:
    """The layers of the same depth as one."""
    depths = zip_longest(*stacks, fillvalue=dict[str, str]())
    return [{name: sql for layer in depth for name, sql in layer.items()} for depth in depths]


def _at(parts: list[Part], coefficients: Array) -> Array:
    return coefficients[..., np.concatenate([part.entries for part in parts])]


def _dot(parts: list[Part], coefficients: Array) -> str:
    return (
        RowVector([part.block for part in parts]).dot(_at(parts, coefficients)) if parts else "0e0"
    )
