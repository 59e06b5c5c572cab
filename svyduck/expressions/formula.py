"""Parses model formulas into terms, by R's rules. No text is ever run as Python."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal

from sqlglot import exp

from svyduck.errors import ExpressionError
from svyduck.expressions.curves import Curve, read_curve
from svyduck.expressions.parsing import parse
from svyduck.expressions.quoting import identifier
from svyduck.expressions.scope import Kind, Scope

MAX_TERMS = 2_000
_QUOTED = r"'(?:[^']|'')*'|\"(?:[^\"]|\"\")*\"|`[^`]*`"
_NAME = re.compile(r"[^\W\d][\w.]*|`[^`]*`|\"(?:[^\"]|\"\")*\"")
_NUMBER = re.compile(r"\d[\w.]*")


@dataclass(frozen=True)
class Atom:
    """A variable in a formula. Two are equal if they mean the same, however they were typed."""

    meaning: str
    categorical: bool = False
    offset: bool = False
    reference: str | Decimal | bool | None = None
    text: str = field(default="", compare=False)
    label: str = field(default="", compare=False)
    curve: Curve | None = None
    stratifies: bool = False


Term = tuple[Atom, ...]


@dataclass(frozen=True)
class Terms:
    """The right side of a formula."""

    terms: tuple[Term, ...]
    intercept: bool
    offsets: tuple[Atom, ...]
    strata: tuple[Atom, ...] = ()

    @property
    def atoms(self) -> list[Atom]:
        return list(dict.fromkeys(atom for term in self.terms for atom in term))


def term_label(term: Term) -> str:
    return ":".join(atom.label for atom in term)


def split_formula(formula: str) -> tuple[str, str]:
    """The response as a variable, and the text after the tilde."""
    if not isinstance(formula, str):
        raise ExpressionError(f"A formula is text, such as 'y ~ x', not {formula!r}.")
    sides = [side.strip() for side in _split(formula, "~")]
    if len(sides) != 2 or not all(sides):
        raise ExpressionError(f"The formula {formula!r} must have the form 'response ~ terms'.")
    response = sides[0]
    call = re.match(r"I\s*\(", response)
    if call and _closing(response, call.end() - 1) == len(response) - 1:
        response = response[call.end() : -1].strip()
    return as_variable(response), sides[1]


def call_arguments(text: str, function: str) -> list[str] | None:
    """The variables in `function(a, b)`, if the text is such a call."""
    call = re.match(rf"{function}\s*\(", text)
    if not call or _closing(text, call.end() - 1) != len(text) - 1:
        return None
    return [as_variable(part.strip()) for part in _split(text[call.end() : -1], ",")]


def parse_terms(text: str, scope: Scope, *, allows_strata: bool = False) -> Terms:
    """Terms by degree and then as written, each with its variables in order of first mention."""
    parser = _Parser(text, scope)
    summed = parser.sum()
    if parser.peek():
        raise parser.error("Join terms with + - : * or ^, and put arithmetic inside I(...)")
    ordered = [tuple(atom for atom in parser.mentioned if atom in term) for term in summed]
    if any(len(term) > 1 and any(atom.offset for atom in term) for term in ordered):
        raise ExpressionError(f"In {text!r}, an offset is part of an interaction. Add it with +.")
    stratifying = [term for term in ordered if any(atom.stratifies for atom in term)]
    if stratifying and not allows_strata:
        raise ExpressionError(
            f"In {text!r}, strata() is for the baseline hazards of cox(), and is not a term. "
            "Sampling strata are given to the design."
        )
    if any(len(term) > 1 for term in stratifying):
        raise ExpressionError(
            f"In {text!r}, strata() is part of an interaction. For a slope in each stratum, "
            "write x:C(g) + strata(g)."
        )
    terms = [term for term in ordered if not term[0].offset and term not in stratifying]
    return Terms(
        terms=tuple(sorted(terms, key=len)),
        intercept=parser.intercept,
        offsets=tuple(term[0] for term in ordered if term[0].offset),
        strata=tuple(term[0] for term in stratifying),
    )


_Sum = list[frozenset[Atom]]


class _Parser:
    """Recursive descent, loosest operator first: + and -, then *, then :, then ^."""

    def __init__(self, text: str, scope: Scope) -> None:
        self.text, self.scope, self.at = text, scope, 0
        self.intercept = True
        self.removing = False
        self.mentioned: dict[Atom, None] = {}

    def peek(self) -> str:
        while self.text[self.at : self.at + 1].isspace():
            self.at += 1
        return self.text[self.at : self.at + 1]

    def take(self, symbol: str) -> bool:
        is_next = self.peek() == symbol
        self.at += is_next
        return is_next

    def error(self, advice: str) -> ExpressionError:
        rest = self.text[self.at :]
        place = f"at {rest[:30]!r}" if rest else "at the end"
        return ExpressionError(f"The terms {self.text!r} cannot be read {place}. {advice}.")

    def sum(self) -> _Sum:
        terms: _Sum = []
        first = True
        while True:
            plus = self.take("+")
            if self.take("-"):
                self.removing = not self.removing
                removed = self.product()
                self.removing = not self.removing
                terms = [term for term in terms if term not in removed]
            elif plus or first:
                terms = self.distinct(terms + self.product())
            else:
                return terms
            first = False

    def product(self) -> _Sum:
        terms = self.interaction()
        while self.take("*"):
            right = self.interaction()
            terms = self.distinct(terms + right + self.cross(terms, right))
        return terms

    def interaction(self) -> _Sum:
        terms = self.power()
        while self.take(":"):
            terms = self.cross(terms, self.power())
        return terms

    def power(self) -> _Sum:
        terms = base = self.operand()
        if self.peek() != "^":
            return terms
        if len(base) < 2:
            # R would quietly fit x alone.
            raise self.error("In a formula ^ crosses terms. For a power, write I(x ^ 2)")
        self.take("^")
        self.peek()
        degree = _NUMBER.match(self.text, self.at)
        if not degree or not degree[0].isdigit() or int(degree[0]) < 1:
            raise self.error("After ^ comes a whole number, as in (a + b + c)^2")
        self.at = degree.end()
        for _ in range(min(int(degree[0]), len(base)) - 1):
            terms = self.cross(base, terms)
        return terms

    def cross(self, left: _Sum, right: _Sum) -> _Sum:
        if not left or not right:
            raise self.error("0 and 1 cannot be crossed with a term")
        return self.distinct([a | b for a in left for b in right])

    def distinct(self, terms: _Sum) -> _Sum:
        terms = list(dict.fromkeys(terms))
        if len(terms) > MAX_TERMS:
            raise self.error(f"It has more terms than the limit of {MAX_TERMS:,}")
        return terms

    def operand(self) -> _Sum:
        if self.take("("):
            terms = self.sum()
            if not self.take(")"):
                raise self.error("A ')' or one of + - : * ^ is missing")
            return terms
        if number := _NUMBER.match(self.text, self.at):
            if number[0] not in ("0", "1"):
                raise self.error("Only 0 and 1 are terms. Put backticks round an odd name")
            self.at = number.end()
            self.intercept = (number[0] == "1") != self.removing
            return []
        name = _NAME.match(self.text, self.at)
        if not name:
            raise self.error("A column, C(...), I(...) or a function call should come here")
        self.at = name.end()
        if name[0] == "strata" and self.peek() == "(":
            return self.strata()
        atom = self.call(name) if self.peek() == "(" else self.column(name[0])
        if atom.offset and self.removing:
            raise self.error("To subtract an offset, write + offset(-x)")
        self.mentioned.setdefault(atom)
        return [frozenset([atom])]

    def strata(self) -> _Sum:
        end = _closing(self.text, self.at)
        texts = [as_variable(part.strip()) for part in _split(self.text[self.at + 1 : end], ",")]
        self.at = end + 1
        atoms = [Atom(self.scope.meaning(text)[0], text=text, stratifies=True) for text in texts]
        self.mentioned |= dict.fromkeys(atoms)
        return [frozenset([atom]) for atom in atoms]

    def column(self, written: str) -> Atom:
        name = _unquote(written)
        self.scope.require(name)
        return self.atom(name, name)

    def call(self, name: re.Match[str]) -> Atom:
        end = _closing(self.text, self.at)
        inner, label = self.text[self.at + 1 : end].strip(), self.text[name.start() : end + 1]
        self.at = end + 1
        match name[0]:
            case "I":
                return self.atom(as_variable(inner), label)
            case "offset":
                return self.atom(as_variable(inner), label, offset=True)
            case "C":
                variable, *options = _split(inner, ",")
                return self.atom(as_variable(variable.strip()), label, options)
            case "poly" | "rcs" | "ns":
                variable, *options = _split(inner, ",")
                meaning = self.scope.meaning(text := as_variable(variable.strip()))[0]
                curve = read_curve(name[0], ",".join(options), label)
                return Atom(meaning, text=text, label=label, curve=curve)
            case "c" | "factor" | "as.factor":
                raise ExpressionError(f"{label!r} is not known. For categories write C({inner}).")
        return self.atom(as_variable(label), label)

    def atom(
        self, text: str, label: str, options: list[str] | None = None, offset: bool = False
    ) -> Atom:
        meaning, column = self.scope.meaning(text)
        is_factor = column is not None and column.type.kind in (Kind.TEXT, Kind.BOOLEAN)
        reference = _reference(options, label) if options else None
        return Atom(meaning, options is not None or is_factor, offset, reference, text, label)


def _reference(options: list[str], label: str) -> str | Decimal | bool:
    given = re.fullmatch(r"\s*ref\s*=(.+)", options[0], re.DOTALL)
    value = parse(given[1]) if given and len(options) == 1 else None
    if isinstance(value, exp.Boolean):
        return bool(value.this)
    if value is not None and value.is_number:
        return Decimal(value.sql())
    if isinstance(value, exp.Literal | exp.Column):
        return value.name
    raise ExpressionError(f"{label!r} cannot be read. Write C(x) or C(x, ref='category').")


def _unquote(name: str) -> str:
    if name.startswith('"'):
        return name[1:-1].replace('""', '"')
    return name[1:-1] if name.startswith("`") else name


def as_variable(text: str) -> str:
    """A column's name, or SQL with backticks turned into double quotes."""
    if _NAME.fullmatch(text) and text.startswith("`"):
        return identifier(_unquote(text))
    return re.sub(_QUOTED, lambda m: identifier(m[0][1:-1]) if m[0][0] == "`" else m[0], text)


def _outside_quotes(text: str, start: int = 0) -> Iterator[tuple[int, str, int]]:
    """Position, character and bracket depth after it, for each character that is not quoted."""
    depth = 0
    for piece in re.compile(f"{_QUOTED}|(.)", re.DOTALL).finditer(text, start):
        if character := piece[1]:
            depth += (character in "([{") - (character in ")]}")
            yield piece.start(), character, depth


def _closing(text: str, opening: int) -> int:
    for position, _, depth in _outside_quotes(text, opening):
        if depth == 0:
            return position
    raise ExpressionError(f"In {text!r}, the bracket at {text[opening:][:30]!r} is never closed.")


def _split(text: str, separator: str) -> list[str]:
    cuts = [
        at
        for at, character, depth in _outside_quotes(text)
        if character == separator and depth == 0
    ]
    return [text[a + 1 : b] for a, b in zip([-1, *cuts], [*cuts, len(text)], strict=True)]
