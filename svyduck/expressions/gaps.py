"""Finds the rows in which least, greatest, if or CASE turns a missing value into a value."""

from collections.abc import Iterator, Sequence

from sqlglot import exp

from svyduck.expressions.parsing import to_sql
from svyduck.expressions.shorthands import KEEPS_GAPS
from svyduck.expressions.trees import branches, parts_of

_TESTS_FOR_MISSING = exp.Is | exp.NullSafeEQ | exp.NullSafeNEQ
_FILLS = exp.If | exp.Case | exp.Least | exp.Greatest
# The exact test repeats each level within all those above it, so its size goes by the square.
_MOST_DEPTH = 5


def filled_gaps(tree: exp.Expr) -> str | None:
    """SQL that is true in such rows, apart from those that the expression itself looks out for."""
    if not _can_fill(tree):
        return None
    filled = _filled(tree) if _depth(tree) <= _MOST_DEPTH else _any_missing(tree)
    if filled is None:
        return None
    tests = [filled, f"({to_sql(tree)}) IS NOT NULL"]
    for tested in tested_for_missing(tree):
        if "column" not in tested.meta:  # evaluating it in every row might fail
            return None
        tests.append(f"{to_sql(tested)} IS NOT NULL")
    return " AND ".join(dict.fromkeys(tests))


def tested_for_missing(node: exp.Expr) -> Iterator[exp.Expr]:
    """Each x of an `x IS NULL` or the like."""
    if isinstance(node, _TESTS_FOR_MISSING):
        yield node.this.unnest()
    for part in parts_of(node):
        yield from tested_for_missing(part)


def _can_fill(node: exp.Expr) -> bool:
    is_branch = isinstance(node, exp.If) and node.arg_key == "ifs"
    fills = isinstance(node, _FILLS) and not is_branch and KEEPS_GAPS not in node.meta
    return fills or any(map(_can_fill, parts_of(node)))


def _depth(node: exp.Expr) -> int:
    """Of the operations that can fill a gap."""
    below = max(map(_depth, parts_of(node)), default=0)
    is_branch = isinstance(node, exp.If) and node.arg_key == "ifs"
    return below + 1 if isinstance(node, _FILLS) and not is_branch else below


def _any_missing(tree: exp.Expr) -> str | None:
    """It also counts a row whose missing value is in a branch that is not taken."""
    columns: dict[str, None] = {}
    waiting = [tree]
    while waiting:
        if "column" in (node := waiting.pop()).meta:
            columns[f"{to_sql(node)} IS NULL"] = None
        elif not isinstance(node, exp.Coalesce | exp.Lambda | exp.Comprehension):
            waiting += parts_of(node)
    return _any(list(columns))


def _filled(node: exp.Expr) -> str | None:
    if isinstance(node, exp.Lambda | exp.Comprehension):
        return None
    if isinstance(node, exp.If | exp.Case):
        return _filled_by_cases(node)
    parts = parts_of(node)
    tests = [_filled(part) for part in parts]
    if isinstance(node, exp.Coalesce):  # a later operand is reached only if the earlier are missing
        return _first_case(
            [(f"({to_sql(p)}) IS NOT NULL", test) for p, test in zip(parts, tests, strict=True)]
        )
    if isinstance(node, exp.Least | exp.Greatest):
        variables = [part for part in parts if not isinstance(part, exp.Literal | exp.Null)]
        if missing := _any([f"({to_sql(part)}) IS NULL" for part in variables]):
            tests.append(f"({missing} AND {to_sql(node)} IS NOT NULL)")
    return _any(tests)


def _filled_by_cases(node: exp.If | exp.Case) -> str | None:
    """It follows the same branches, so it evaluates nothing that the expression would not."""
    cases, otherwise = branches(node)
    subject = node.this if isinstance(node, exp.Case) else None
    steps: list[tuple[str, str | None]] = []
    for case in cases:
        condition = f"({to_sql(case.this)})"
        if subject is not None:
            condition = f"(({to_sql(subject)}) = {condition})"
        if within := _filled(case.this if subject is None else subject):
            steps.append((within, "TRUE"))
        steps.append((condition, _filled(case.args["true"])))
        if KEEPS_GAPS not in node.meta and (otherwise is not None or case is not cases[-1]):
            steps.append((f"{condition} IS NULL", "TRUE"))
    if otherwise is not None:
        steps.append(("TRUE", _filled(otherwise)))
    filled = _first_case(steps)
    return filled and f"({filled} AND ({to_sql(node)}) IS NOT NULL)"


def _first_case(steps: Sequence[tuple[str, str | None]]) -> str | None:
    if not any(result for _, result in steps):
        return None
    cases = " ".join(f"WHEN {test} THEN {result or 'FALSE'}" for test, result in steps)
    return f"CASE {cases} ELSE FALSE END"


def _any(tests: Sequence[str | None]) -> str | None:
    possible = [test for test in tests if test]
    return f"({' OR '.join(possible)})" if possible else None
