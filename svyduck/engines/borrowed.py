"""A user's own connection, whose settings and transaction are not ours."""

from collections.abc import Sequence
from typing import Any

import duckdb

from svyduck.errors import SvyduckError

# Settings that would change what a statement means, with the values that do not.
_HARMLESS = {
    "arrow_lossless_conversion": ["false"],
    "default_collation": ["", "binary", "c", "posix"],
    "default_order": ["ascending", "asc"],
    "dialect_compatibility_mode": ["none"],
    "error_on_division_by_zero": ["true"],
    "ieee_floating_point_ops": ["true"],
    "integer_division": ["false"],
    "preserve_identifier_case": ["preserve_case", "lowercase"],
}
TRANSACTION_LOST = (
    "DuckDB has aborted the transaction that was open on your connection, as it does after any "
    "error, and its changes are lost. Run ROLLBACK, and make them again."
)
_READINGS = (f"CAST(current_setting('{name}') AS VARCHAR)" for name in _HARMLESS)
SETTINGS_QUERY = f"SELECT {', '.join(_READINGS)}"


def check_settings(values: Sequence[str | None]) -> None:
    """`values` are the row that SETTINGS_QUERY gives."""
    for (name, harmless), value in zip(_HARMLESS.items(), values, strict=True):
        if (value or "").lower() not in harmless:
            raise SvyduckError(
                f"Your DuckDB connection has {name} = {value!r}, which would change the results, "
                f"and svyduck never changes your settings. Run RESET {name} on it first."
            )


def has_aborted_transaction(connection: Any) -> bool:
    try:
        connection.execute("SELECT 1").fetchall()
    except duckdb.Error as error:
        return isinstance(error, duckdb.TransactionException)
    return False
