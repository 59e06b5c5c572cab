"""The conditions and new variables that a design has been given, in the order that they were."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from sqlglot import exp

from svyduck.expressions.parsing import parse
from svyduck.expressions.quoting import double
from svyduck.expressions.shorthands import numbered_bands
from svyduck.expressions.smooth import function_name


@dataclass(frozen=True)
class Where:
    """A condition that narrows the domain."""

    text: str


@dataclass(frozen=True)
class Fixed:
    """What an aggregate or an xtile came to, when its variable was assigned."""

    text: str
    values: tuple[float, ...]

    def __str__(self) -> str:
        return f"{self.text} = {', '.join(f'{value:.7g}' for value in self.values)}"


@dataclass(frozen=True)
class Assign:
    """A name for an expression."""

    name: str
    text: str
    fixed: tuple[Fixed, ...] = ()
    """For each of its `weighted_parts` in turn."""
    hides: bool = False
    """Whether the source has a column of this name."""

    def tree(self) -> exp.Expr:
        """With numbers in place of the weighted parts that have been fixed."""
        root = exp.Paren(this=parse(self.text))
        for part, fixed in zip(weighted_parts(root), self.fixed, strict=False):
            numbers = [_number(value) for value in fixed.values]
            is_xtile = function_name(part) == "xtile"
            part.replace(numbered_bands(part.expressions[0], numbers) if is_xtile else numbers[0])
        tree: exp.Expr = root.this.pop()
        return tree


Derivation = Where | Assign


def conditions_in(derivations: Sequence[Derivation]) -> tuple[str, ...]:
    return tuple(step.text for step in derivations if isinstance(step, Where))


def assignments_in(derivations: Sequence[Derivation]) -> tuple[Assign, ...]:
    return tuple(step for step in derivations if isinstance(step, Assign))


def weighted_parts(node: exp.Expr) -> Iterator[exp.Expr]:
    """Aggregates, with any FILTER, and calls of xtile. Inner ones come first."""
    for operand in list(node.iter_expressions()):
        yield from weighted_parts(operand)
    call = node.this if isinstance(node, exp.Filter) else node
    is_weighted = isinstance(call, exp.AggFunc) or function_name(call) in ("xtile", "mean")
    if is_weighted and not (isinstance(node.parent, exp.Filter) and node.arg_key == "this"):
        yield node


def _number(value: float) -> exp.Expr:
    size = exp.Literal(this=double(abs(value)), is_string=False)
    return exp.Paren(this=exp.Neg(this=size)) if value < 0 else size
