"""Writes functions as SQL, computing each shared part once."""

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

from svyduck.expressions.calculus import FUNCTIONS, Node, nodes_of
from svyduck.expressions.quoting import balanced_sum, double


def as_layers(outputs: Mapping[str, Node], leaf_sql: Callable[[Any], str]) -> list[dict[str, str]]:
    """Named expressions, each of which may use earlier layers. The last layer holds the outputs."""
    # Equal parts get one number, however often differentiation has rebuilt them.
    numbers: dict[int, int] = {}
    distinct: dict[tuple[object, ...], int] = {}
    parts: list[tuple[Node, list[int]]] = []
    for node in nodes_of(outputs.values()):
        arguments = [numbers[id(argument)] for argument in node.arguments]
        numbers[id(node)] = distinct.setdefault(
            (node.name, repr(node.value), *arguments), len(parts)
        )
        if numbers[id(node)] == len(parts):
            parts.append((node, arguments))
    uses = Counter(numbers[id(node)] for node in outputs.values())
    for node, arguments in parts:
        template = FUNCTIONS[node.name].sql if node.name in FUNCTIONS else ""
        for place, argument in enumerate(arguments):
            uses[argument] += max(template.count(f"{{{place}}}"), 1)

    layers: list[dict[str, str]] = []
    written: list[tuple[str, int]] = []
    for number, (node, arguments) in enumerate(parts):
        texts = [written[argument][0] for argument in arguments]
        depth = max((written[argument][1] for argument in arguments), default=0)
        if node.name in ("leaf", "constant"):
            sql = leaf_sql(node.value) if node.name == "leaf" else double(node.value)
        else:
            sql = (
                balanced_sum(texts)
                if node.name == "sum"
                else FUNCTIONS[node.name].sql.format(*texts)
            )
            sql = f"({sql})"
        if arguments and uses[number] > 1:
            if depth == len(layers):
                layers.append({})
            layers[depth][f"part{number}"] = sql
            sql, depth = f"part{number}", depth + 1
        written.append((sql, depth))
    return [*layers, {name: written[numbers[id(node)]][0] for name, node in outputs.items()}]


def known_where(node: Node, columns: Mapping[str, str]) -> str:
    """SQL for whether the data that a function needs in this row are there.

    `columns` has SQL for each leaf that is data.
    """
    if not node.leaves & columns.keys():
        return "TRUE"
    if node.name == "leaf":
        return f"{columns[node.value]} IS NOT NULL"
    if node.name == "_choose" and node.arguments[0].value in columns:
        test, then, otherwise = node.arguments
        then_known, otherwise_known = known_where(then, columns), known_where(otherwise, columns)
        return f"CASE WHEN {columns[test.value]} <> 0 THEN {then_known} ELSE {otherwise_known} END"
    needs = dict.fromkeys(known_where(argument, columns) for argument in node.arguments)
    return " AND ".join(need for need in needs if need != "TRUE")
