"""An expression for each function that can be differentiated."""

from svyduck.expressions.calculus import FUNCTIONS

NAMED = [name for name, f in FUNCTIONS.items() if len(f.partials) == 1 and name[0] != "_"]
NAMED.remove("acosh")
SMOOTH = [f"{name}(a * b)" for name in NAMED]
SMOOTH += [
    "acosh(1 + a / b)",
    "a ^ b",
    "-a ^ 2 - b",
    "(-a) ^ 3 * b ^ 0",
    "atan2(a, b)",
    "abs(a - b)",
]
SMOOTH += ["log(a, b)", "log10(a) * log2(b) + log(b)", "a::DOUBLE / nullif(b, 0) * pi()"]
