"""How long and deep an expression may be. Each limit is checked before the work that it bounds."""

import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from sqlglot import Token, TokenType, exp

from svyduck.errors import ExpressionError

MAX_LENGTH = 100_000
MAX_NESTING = 100
MAX_CHAIN = 500
MAX_WRITTEN_OUT, MAX_READS = 500_000, 4_000
_OPENING = (TokenType.L_PAREN, TokenType.L_BRACKET, TokenType.CASE)
_CLOSING = (TokenType.R_PAREN, TokenType.R_BRACKET, TokenType.END)
# The parser takes about 30 Python frames for each level of nesting.
_FRAMES = 6_000
_RECURSION = threading.RLock()


@contextmanager
def deep_recursion() -> Iterator[None]:
    with _RECURSION:
        before = sys.getrecursionlimit()
        sys.setrecursionlimit(max(before, _FRAMES))
        try:
            yield
        finally:
            sys.setrecursionlimit(before)


def check_length(text: str) -> None:
    if len(text) > MAX_LENGTH:
        raise _too_large(text, f"has {len(text):,} characters, but the limit is {MAX_LENGTH:,}")


def check_nesting(tokens: Sequence[Token], text: str) -> None:
    depth = 0
    for token in tokens:
        depth += (token.token_type in _OPENING) - (token.token_type in _CLOSING)
        if depth > MAX_NESTING:
            raise _too_large(text, f"is nested too deeply: the limit is {MAX_NESTING} levels")


def check_chains(tree: exp.Expr, text: str) -> None:
    """The engine flattens AND and OR, but nests a + b + c."""
    waiting = [(tree, 0)]
    while waiting:
        node, depth = waiting.pop()
        if depth > MAX_CHAIN:
            raise _too_large(text, f"is nested too deeply: over {MAX_CHAIN} operators in a row")
        deeper = depth + (not isinstance(node, exp.Connector))
        waiting += [(part, deeper) for part in node.iter_expressions()]


def check_written_out(sql: str, reads: int, text: str) -> None:
    """Assigned variables are substituted, so a chain that uses each twice doubles at every step."""
    if len(sql) > MAX_WRITTEN_OUT or reads > MAX_READS:
        raise _too_large(text, "is too long once the variables that it uses are written out")


def _too_large(text: str, reason: str) -> ExpressionError:
    return ExpressionError(f"{text[:60]!r}... {reason}. Compute parts of it in sd.query(...).")
