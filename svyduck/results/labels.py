"""What readers are to call variables and their values: the file's labels, or the user's."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from typing import Any

from svyduck.errors import SvyduckError
from svyduck.expressions.scope import Scope

GivenLabels = Mapping[str, str | Mapping[Any, str]]
NO_VALUE = "(missing)"


@dataclass(frozen=True)
class Labels:
    """Names are in lower case. A value is listed under "name[value]"."""

    from_files: Mapping[str, str] = field(default_factory=dict)
    given: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, scope: Scope) -> "Labels":
        labels = {}
        for name, column in scope.columns.items():
            if column.traits.label:
                labels[name.casefold()] = column.traits.label
            if not column.traits.holds_labels:
                labels |= {_key(name, code): label for label, code in column.traits.codes}
        return cls(labels)

    def with_given(self, labels: GivenLabels | None) -> "Labels":
        pairs = labels.items() if isinstance(labels, Mapping) else []
        are_valid = [isinstance(k, str) and isinstance(v, str | Mapping) for k, v in pairs]
        if not (isinstance(labels, Mapping | None) and all(are_valid)):
            raise SvyduckError(
                f"labels={labels!r} must give text for each name, or a dict for its values, "
                "as in {'age': 'Age, years', 'sex': {1: 'Men', 2: 'Women'}}."
            )
        given = dict(self.given)
        for name, label in pairs:
            if not isinstance(label, str):
                given |= {_key(name, value_text(value)): str(text) for value, text in label.items()}
            elif of_value := re.fullmatch(r"(.+?)\[(.*)\]", name):
                given[_key(of_value[1], of_value[2])] = label
            else:
                given[name.casefold()] = label
        return Labels(self.from_files, given)

    def variable(self, text: str) -> str:
        name = variable_in(text)
        return self._find(text.casefold()) or self._find(name.casefold()) or name

    def value(self, variable: str, value: object) -> str:
        return self.value_label(variable, value) or value_text(value)

    def value_label(self, variable: str, value: object) -> str | None:
        return self._find(_key(variable_in(variable), value_text(value)))

    def _find(self, key: str) -> str | None:
        return self.given.get(key) or self.from_files.get(key)


def variable_in(text: str) -> str:
    """Without any C(...) or I(...) round it."""
    inner = re.fullmatch(r"[CI]\((.*?)(?:,\s*ref\s*=.*)?\)", text, re.DOTALL)
    return inner[1].strip(' `"') if inner and inner[1].count("(") == inner[1].count(")") else text


def value_text(value: object) -> str:
    if value is None:
        return NO_VALUE
    if isinstance(value, float):
        return (
            f"{value:.10g}" if value != round(value, 0) or abs(value) >= 1e15 else f"{value:z.0f}"
        )
    return value.isoformat() if type(value) is date else str(value)


def _key(name: str, value: str) -> str:
    return f"{name.casefold()}[{value}]"
