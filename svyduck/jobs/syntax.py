"""Reads YAML as a tree of nodes, with no tag acted on or passed over."""

from typing import Any

import yaml

from svyduck.errors import SvyduckError


class JobError(SvyduckError):
    """A mistake in a job file."""

    def __init__(self, line: int | None, message: str) -> None:
        super().__init__(f"line {line}: {message}" if line else message)


class _Loader(yaml.SafeLoader):
    """Refuses tags, and lets an anchor be defined again, as YAML does."""

    def compose_node(self, parent: Any, index: Any) -> Any:
        event: Any = self.peek_event()  # type: ignore[no-untyped-call]
        if not isinstance(event, yaml.AliasEvent):
            if event.tag is not None:
                raise JobError(
                    event.start_mark.line + 1,
                    "YAML takes a leading ! for a tag, and a job has no tags. In SQL write NOT, "
                    "and put quotes round text that starts with !.",
                )
            self.anchors.pop(event.anchor, None)
        return super().compose_node(parent, index)


def compose(text: str) -> yaml.Node | None:
    while True:
        try:
            root: yaml.Node | None = yaml.compose(text, _Loader)
            return root
        except yaml.MarkedYAMLError as error:
            at = error.problem_mark.index if error.problem_mark else len(text)
            if not _is_separating_tab(text, at):
                raise _not_yaml(error) from None
            text = f"{text[:at]} {text[at + 1 :]}"
        except (yaml.YAMLError, RecursionError) as error:
            raise JobError(None, f"this is not YAML: {error}") from None


def _is_separating_tab(text: str, at: int) -> bool:
    """YAML allows a tab wherever it does not indent a value, but the library takes only spaces."""
    before = text[text.rfind("\n", 0, at) + 1 : at]
    after = text[at:].partition("\n")[0].strip()
    indents = not before.strip() and after and not after.startswith("#")
    return text[at : at + 1] == "\t" and not indents


def _not_yaml(error: yaml.MarkedYAMLError) -> JobError:
    line = error.problem_mark.line + 1 if error.problem_mark else None
    start = ""
    if error.context_mark:
        start = f" ({error.context} on line {error.context_mark.line + 1})"
    return JobError(
        line,
        f"this is not YAML: {error.problem}{start}. Indent with spaces, and put quotes round "
        "text that has ': ' or ' #', or that has a bracket, comma or ? inside {...}.",
    )
