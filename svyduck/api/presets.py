"""The designs that agencies document for their public files."""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from svyduck.api.designs import Design, ReplicateDesign
from svyduck.engines.duckdb_engine import DuckDB
from svyduck.errors import DesignError, listing, suggestion
from svyduck.sources.dataset import open_dataset
from svyduck.sources.query import as_source


@dataclass(frozen=True)
class _Replicated:
    """A survey that ships replicate weights."""

    layouts: tuple[tuple[str, str], ...]
    """The weight and the replicates' prefix, as each distributor names them."""
    count: int
    method: str
    rho: float | None = None


_STRATIFIED: dict[str, dict[str, Any]] = {
    "nhanes": {"weight": "WTMEC2YR", "strata": "SDMVSTRA", "psu": "SDMVPSU"},
    "brfss": {"weight": "_LLCPWT", "strata": "_STSTR", "psu": "_PSU"},
    "nhis": {"weight": "WTFA_A", "strata": "PSTRAT", "psu": "PPSU"},
}
_REPLICATED = {
    "acs-housing": _Replicated((("WGTP", "WGTP"),), 80, "sdr"),
    "acs-person": _Replicated((("PWGTP", "PWGTP"), ("PERWT", "REPWTP")), 80, "sdr"),
    "cps-asec": _Replicated((("MARSUPWT", "PWWGT"), ("ASECWT", "REPWTP")), 160, "sdr"),
    "pisa": _Replicated((("W_FSTUWT", "W_FSTURWT"), ("W_FSTUWT", "W_FSTR")), 80, "fay", 0.5),
    "recs-2015": _Replicated((("NWEIGHT", "BRRWT"),), 96, "fay", 0.5),
}


def preset_options(name: str) -> tuple[type, list[str]]:
    """The kind of design that a preset makes, and the options that it fills in."""
    key = str(name).casefold()
    if key not in _STRATIFIED | _REPLICATED:
        raise DesignError(
            f"There is no preset {name!r}. {suggestion(key, _STRATIFIED | _REPLICATED)}"
        )
    return (Design, []) if key in _STRATIFIED else (ReplicateDesign, ["weight", "replicates"])


def fitting_presets(source: object, columns: list[str]) -> dict[str, str]:
    """Those whose columns a source has, each with a line on its design."""
    have, fitting = {column.casefold() for column in columns}, {}
    for name, options in _STRATIFIED.items():
        if {column.casefold() for column in options.values()} <= have:
            fitting[name] = ", ".join(f"{option} {column}" for option, column in options.items())
    for name, known in _REPLICATED.items():
        for weight, prefix in known.layouts:
            if weight.casefold() in have and any(c.startswith(prefix.casefold()) for c in have):
                with suppress(DesignError):
                    preset(name, source)
                    fitting[name] = f"weight {weight}, {known.count} {known.method} replicates"
    return fitting


def preset(name: str, source: object, **overrides: Any) -> Design | ReplicateDesign:
    """An agency's documented design, with any of its options replaced by `overrides`.

    The names are "nhanes", "brfss", "nhis", "acs-housing", "acs-person", "cps-asec", "pisa" and
    "recs-2015". One with replicate weights checks that the source has them all.

    >>> import svyduck as sd
    >>> sd.preset("nhanes", "nhanes.parquet", weight="WTINT2YR")
    Design(nhanes.parquet, weight='WTINT2YR', strata=['SDMVSTRA'], psu=['SDMVPSU'])
    """
    key, source = str(name).casefold(), as_source(source)
    if key in _STRATIFIED:
        return Design(source, **_STRATIFIED[key] | overrides)
    preset_options(name)
    known = _REPLICATED[key]
    with open_dataset(source, overrides.get("engine") or DuckDB()) as dataset:
        columns = list(dataset.scope.columns)
    # The numbers start at 1: the prefix alone is a flag or the weight, and so is number 0.
    layouts = [
        (
            weight,
            prefix,
            [c for c in columns if re.fullmatch(rf"{prefix}0*[1-9]\d*", c, re.IGNORECASE)],
        )
        for weight, prefix in known.layouts
    ]
    weight, prefix, replicates = max(layouts, key=lambda layout: len(layout[2]))
    replicates.sort(key=lambda column: int(column[len(prefix) :]))
    numbers = [int(column[len(prefix) :]) for column in replicates]
    if "replicates" not in overrides and numbers != list(range(1, known.count + 1)):
        wanted = " or ".join(f"{prefix}1 to {prefix}{known.count}" for _, prefix in known.layouts)
        absent = [f"{prefix}{k}" for k in range(1, known.count + 1) if k not in numbers]
        lacking = f", without {listing(absent, most=3)}" if replicates and absent else ""
        raise DesignError(
            f"The preset {key!r} needs {known.count} replicate weights, {wanted}, but the source "
            f"has {len(replicates)}{lacking}. "
            "If they are in a second file, join it with sd.query(...)."
        )
    options: dict[str, Any] = {"weight": weight, "replicates": replicates, "method": known.method}
    if overrides.get("method", known.method) == "fay":
        options["rho"] = known.rho
    return ReplicateDesign(source, **options | overrides)
