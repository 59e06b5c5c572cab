"""What happens to a model's inputs when some variables are set, or when one of them moves."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

from sqlglot import exp

from svyduck.analysis.needs import Needs
from svyduck.engines.templates import select
from svyduck.errors import ExpressionError
from svyduck.expressions.calculus import Node, constant, derivative, leaf, substitute
from svyduck.expressions.formula import Atom
from svyduck.expressions.parsing import parse, to_sql
from svyduck.expressions.quoting import double
from svyduck.expressions.row_functions import RowFunctionReader
from svyduck.expressions.shorthands import expand_shorthands
from svyduck.models.margins.lineage import Named
from svyduck.models.margins.variables import ModelInputs, Settable
from svyduck.sources.dataset import Dataset

Setting = Sequence[tuple[Settable, float]]
OFFSETS = "offsets"


class NoSlope(ExpressionError):
    """A prediction does not change smoothly with this variable."""


@dataclass(frozen=True)
class Change:
    """Each part is by the name of one of the model's columns, and is in those of the sample."""

    values: dict[str, str] = field(default_factory=dict)
    codes: dict[str, int] = field(default_factory=dict)
    """Those among the values that are one category in every row."""
    rates: dict[str, Node] | None = None
    """Derivatives in a variable. If there are any, it is a prediction's that is wanted."""


def changes_by_setting(
    needs: Needs, inputs: ModelInputs, settings: Sequence[Setting]
) -> list[Change]:
    """Every setting is of the same variables. What is then the same in all rows takes one query."""
    lineage, matrix = inputs.lineage, inputs.matrix
    held = [s.target for s, _ in settings[0] if isinstance(s.target, Named)]
    moved = [a for a in matrix.terms.atoms if inputs.behind[a].intersection(held)]
    offsets = [a for a in matrix.terms.offsets if inputs.behind[a].intersection(held)]
    needed = lineage.behind((atom.text for atom in inputs.atoms), held)
    if unused := [s.text for s, _ in settings[0] if s.target in held and s.target not in needed]:
        raise ExpressionError(
            f"{unused[0]!r} enters the model only through another variable that is set. "
            "Set just one of them."
        )
    constants = [atom for atom in moved if not lineage.columns_behind(atom.text, held)]

    changes, wanted = [], {}
    for k, setting in enumerate(settings):
        columns = {s.target: s.as_column(v) for s, v in setting if isinstance(s.target, Named)}
        supposed, change = lineage.supposing(columns, needed), Change()
        for atom in moved:
            name, sql = _input(inputs, supposed, atom, is_constant=atom in constants)
            if atom in constants:
                wanted[k, name] = sql
            else:
                change.values[name] = needs.column(sql)
        if offsets:
            parts = (supposed.measurement(a.text).as_number("offset") for a in matrix.terms.offsets)
            change.values[OFFSETS] = needs.column(" + ".join(parts))
        for settable, place in setting:
            if isinstance(settable.target, Atom):
                wanted[k, matrix.factors[settable.target][0].column] = str(int(place) + 1)
        changes.append(change)

    coded = {factor.column for factor, _ in matrix.factors.values()}
    for (k, name), value in zip(wanted, _evaluate(needs.dataset, [*wanted.values()]), strict=True):
        if name in coded and value is not None:
            changes[k].codes[name] = int(value)
        sql = "NULL" if value is None else double(value)
        changes[k].values[name] = f"CAST({sql} AS {'INTEGER' if name in coded else 'DOUBLE'})"
    return changes


def _input(inputs: ModelInputs, dataset: Dataset, atom: Atom, is_constant: bool) -> tuple[str, str]:
    read = dataset.variable if is_constant else dataset.measurement
    if atom in inputs.matrix.factors:
        factor, categories = inputs.matrix.factors[atom]
        return factor.column, categories.code_of_new(read(atom.text, exact=True))
    return inputs.matrix.numbers[atom].variable, read(atom.text).as_number("predictor")


def _evaluate(dataset: Dataset, constants: list[str]) -> Sequence[float | None]:
    if not constants:
        return []
    columns = {f"constant{j}": f"CAST({sql} AS DOUBLE)" for j, sql in enumerate(constants)}
    return dataset.session.fetch(f"SELECT * FROM {select('(SELECT 1)', columns)}").row(0)


def change_by_moving(needs: Needs, inputs: ModelInputs, moving: Settable) -> Change:
    """The derivative of each input in a number, through any variables that were made from it."""
    lineage, matrix, named = inputs.lineage, inputs.matrix, moving.target
    assert isinstance(named, Named)
    users, functions = inputs.using(named), {named: leaf(named)}
    if steps := [atom for atom in users if atom in matrix.factors]:
        raise _no_slope(moving, steps[0].label)
    for made in sorted(lineage.behind(atom.text for atom in users), key=lambda n: n.step):
        if made.step > named.step:
            assigned = lineage.steps[made.step]
            if functions.keys() & lineage.named_in(assigned.text, made.step):
                text = to_sql(assigned.tree()) if assigned.fixed else assigned.text
                functions[made] = _function(needs, inputs, moving, functions, text, made.step)

    own = {named: leaf(needs.column(moving.variable.as_number("predictor")))}
    rates: dict[str, Node] = {}
    for atom in users:
        function = _function(needs, inputs, moving, functions, atom.text, len(lineage.steps))
        name = OFFSETS if atom.offset else matrix.numbers[atom].variable
        rates[name] = rates.get(name, constant(0)) + substitute(derivative(function, named), own)
    return Change(rates=rates)


def _function(
    needs: Needs,
    inputs: ModelInputs,
    moving: Settable,
    functions: Mapping[Named, Node],
    text: str,
    step: int,
) -> Node:
    """Some text as a function of the moving variable, and of columns that do not move with it."""
    lineage = inputs.lineage
    if whole := lineage.find(text, step):
        return functions[whole]
    used = [named for named in lineage.named_in(text, step) if named in functions]
    data = partial(_data, needs, lineage.before(step))
    try:
        written_out = to_sql(expand_shorthands(parse(text), text))
        node = RowFunctionReader([named.name for named in used], data).read(written_out)
    except ExpressionError:
        raise _no_slope(moving, text) from None
    return substitute(node, {place: functions[named] for place, named in enumerate(used)})


def _data(needs: Needs, dataset: Dataset, part: exp.Expr, text: str, is_condition: bool) -> str:
    if isinstance(part, exp.Null):
        return needs.column("CAST(NULL AS DOUBLE)")
    variable = dataset.measurement_within(text, part)
    if is_condition:
        return needs.column(f"CASE WHEN {variable.as_condition()} THEN 1e0 ELSE 0e0 END")
    return needs.column(variable.as_number("variable"))


def _no_slope(moving: Settable, through: str) -> NoSlope:
    return NoSlope(
        f"{moving.text!r} enters the model through {through}, which has no derivative in it. "
        "Take margins at two of its values, and their pairwise() difference."
    )
