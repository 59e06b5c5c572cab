"""The designs that agencies document for their public files."""

import re
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from svyduck.api.designs import Design, ReplicateDesign
from svyduck.designs.replicates.supplied import MAX_REPLICATES
from svyduck.engines.duckdb_engine import DuckDB
from svyduck.engines.templates import aggregate, select
from svyduck.errors import DesignError, SourceError, SvyduckError, listing, suggestion
from svyduck.sources.dataset import Dataset, open_dataset
from svyduck.sources.query import as_source

Options = dict[str, Any]
_NHANES_SUBSAMPLE = r"WT(?!INT|MEC)\w+([24]YR?|PRP|PP)|WTDR(D1|2D)"


class _Preset(ABC):
    """An agency's design."""

    kind: type[Design | ReplicateDesign] = ReplicateDesign
    always_fills: tuple[str, ...] = ("weight", "replicates")

    @abstractmethod
    def options(self, name: str, dataset: Dataset, overrides: Options) -> Options:
        """For this source. It raises if the source lacks what the design needs."""

    def blind_options(self) -> Options | None:
        """Those for a source that cannot be read yet, if they do not depend on its columns."""
        return None


@dataclass(frozen=True)
class _Stratified(_Preset):
    """A survey that names its strata and PSUs."""

    layouts: tuple[Mapping[str, str], ...]
    """For each kind of file, its weight, strata and PSU: a column, or a pattern for one."""
    fixed: Options = field(default_factory=dict)
    divisor: str = ""
    subsamples: str | None = None
    """A pattern for the weights of its subsamples."""
    telltale: str = ".*"
    """A pattern for a column of its files, where the design's own names could be anyone's."""

    kind = Design
    always_fills = ()

    def blind_options(self) -> Options | None:
        [layout, *others] = self.layouts
        return None if others or not all(map(str.isidentifier, layout.values())) else dict(layout)

    def options(self, name: str, dataset: Dataset, overrides: Options) -> Options:
        columns = list(dataset.scope.columns)
        options = self.blind_options() or self._found(name, columns, overrides)
        if self.subsamples:
            _warn_of_subsamples(
                _matching(self.subsamples, columns), (options | overrides)["weight"]
            )
        return options | self.fixed

    def _found(self, name: str, columns: list[str], overrides: Options) -> Options:
        def matches(layout: Mapping[str, str]) -> dict[str, list[str]]:
            return {key: _matching(layout[key], columns) for key in layout if key not in overrides}

        # A file with the columns of several layouts is of the first of those.
        layout = max(self.layouts, key=lambda layout: sum(map(bool, matches(layout).values())))
        options = {}
        for key, found in matches(layout).items():
            if len(found) != 1:
                raise DesignError(
                    f"The preset {name!r} needs one column like {layout[key]} as its {key}, but "
                    f"the source has {listing(found) or 'none'}. Name it with {key}=."
                )
            options[key] = found[0] + (self.divisor if key == "weight" else "")
        return options


@dataclass(frozen=True)
class _Replicated(_Preset):
    """A survey that ships replicate weights."""

    layouts: tuple[tuple[str, str], ...]
    """The weight and the replicates' prefix, as each distributor names them."""
    count: int
    method: str
    rho: float | None = None

    def options(self, name: str, dataset: Dataset, overrides: Options) -> Options:
        # The numbers start at 1: the prefix alone is a flag or the weight, and so is number 0.
        layouts = [
            (weight, prefix, _matching(rf"{prefix}0*[1-9]\d*", list(dataset.scope.columns)))
            for weight, prefix in self.layouts
        ]
        weight, prefix, replicates = max(layouts, key=lambda layout: len(layout[2]))
        replicates.sort(key=lambda column: int(column[len(prefix) :]))
        numbers = [int(column[len(prefix) :]) for column in replicates]
        if "replicates" not in overrides and numbers != list(range(1, self.count + 1)):
            wanted = " or ".join(f"{start}1 to {start}{self.count}" for _, start in self.layouts)
            absent = [f"{prefix}{k}" for k in range(1, self.count + 1) if k not in numbers]
            lacking = f", without {listing(absent, most=3)}" if replicates and absent else ""
            raise DesignError(
                f"The preset {name!r} needs {self.count} replicate weights, {wanted}, but the "
                f"source has {len(replicates)}{lacking}. "
                "If they are in a second file, join it with sd.query(...)."
            )
        options: Options = {"weight": weight, "replicates": replicates, "method": self.method}
        if overrides.get("method", self.method) == "fay":
            options["rho"] = self.rho
        return options


@dataclass(frozen=True)
class _Zoned(_Preset):
    """The IEA's jackknife. A replicate doubles one half of a zone, and drops the other."""

    halves: tuple[str, ...]
    """For each of a zone's replicates, what is 1 in the half that it doubles."""

    def options(self, name: str, dataset: Dataset, overrides: Options) -> Options:
        weight, zones = overrides.get("weight", "TOTWGT"), self._zones(name, dataset)
        is_name = str(weight).isidentifier()
        factors = [f"ifelse(JKZONE = {z}, 2 * {half}, 1)" for z in zones for half in self.halves]
        replicates = [f"{weight if is_name else f'({weight})'} * {factor}" for factor in factors]
        options: Options = {"weight": weight, "replicates": replicates, "method": "jk2"}
        if self.halves[1:]:  # a zone's two replicates tell the same thing
            options |= {"scale": 1 / len(self.halves), "df": len(zones)}
        return options

    def _zones(self, name: str, dataset: Dataset) -> list[int]:
        if absent := [column for column in ("JKZONE", "JKREP") if not dataset.scope.find(column)]:
            raise DesignError(f"The preset {name!r} needs the column {listing(absent)}.")
        zone, half = (dataset.variable(text).as_number("variable") for text in ("JKZONE", "JKREP"))
        is_valid = f"coalesce({half} IN (0, 1) AND {zone} = floor({zone}), FALSE)"
        rows = select(dataset.rows, {"zone_number": zone, "is_valid": is_valid})
        listed = aggregate(rows, {"is_valid": "bool_and(is_valid)"}, ["zone_number"])
        zones = dataset.session.fetch(f"{listed} ORDER BY zone_number LIMIT {MAX_REPLICATES + 1}")
        if not zones["is_valid"].all():
            raise DesignError(
                f"The preset {name!r} needs a whole number JKZONE, and a JKREP of 0 or 1, in every "
                "row. Leave out the rows that are not part of the sample with sd.query(...)."
            )
        # A source with no rows is refused by whatever is estimated from it.
        return [int(zone) for zone in zones["zone_number"]] or [1, 2]


def _named(weight: str, strata: str, psu: str) -> dict[str, str]:
    return {"weight": weight, "strata": strata, "psu": psu}


_PRESETS: dict[str, _Preset] = {
    "nhanes": _Stratified(
        (_named("WTMEC2YR", "SDMVSTRA", "SDMVPSU"),), subsamples=_NHANES_SUBSAMPLE
    ),
    "brfss": _Stratified((_named("_LLCPWT", "_STSTR", "_PSU"),)),
    "nhis": _Stratified((_named("WTFA_A", "PSTRAT", "PPSU"),)),
    "yrbs": _Stratified((_named("weight", "stratum", "psu"),), telltale=r"qn\d+"),
    "meps": _Stratified(
        (_named(r"PERWT\d\dF", r"VARSTR(\d\d)?", r"VARPSU(\d\d)?"),), {"lonely": "adjust"}
    ),
    "dhs": _Stratified(
        tuple(_named(f"{v}005", f"{v}022", f"{v}021") for v in ("v", "mv", "hv")), divisor=" / 1e6"
    ),
    "acs-housing": _Replicated((("WGTP", "WGTP"),), 80, "sdr"),
    "acs-person": _Replicated((("PWGTP", "PWGTP"), ("PERWT", "REPWTP")), 80, "sdr"),
    "cps-asec": _Replicated((("MARSUPWT", "PWWGT"), ("ASECWT", "REPWTP")), 160, "sdr"),
    "pisa": _Replicated((("W_FSTUWT", "W_FSTURWT"), ("W_FSTUWT", "W_FSTR")), 80, "fay", 0.5),
    "recs-2015": _Replicated((("NWEIGHT", "BRRWT"),), 96, "fay", 0.5),
    "timss-2011": _Zoned(("JKREP",)),
    "timss": _Zoned(("JKREP", "(1 - JKREP)")),
}


def preset(name: str, source: object, **overrides: Any) -> Design | ReplicateDesign:
    """An agency's documented design, with any of its options replaced by `overrides`.

    The names are "nhanes", "brfss", "nhis", "yrbs", "meps", "dhs", "acs-housing", "acs-person",
    "cps-asec", "pisa", "recs-2015", "timss" and "timss-2011". One with replicate weights checks
    that the source has them all.

    >>> import svyduck as sd
    >>> sd.preset("nhanes", "nhanes.parquet", weight="WTINT2YR")
    Design(nhanes.parquet, weight='WTINT2YR', strata=['SDMVSTRA'], psu=['SDMVPSU'])
    """
    known, rows = _find(name), as_source(source)
    options = known.blind_options()
    try:
        if options is None or (isinstance(known, _Stratified) and known.subsamples):
            with open_dataset(rows, overrides.get("engine") or DuckDB()) as dataset:
                options = known.options(str(name).casefold(), dataset, overrides)
    except SourceError:
        if options is None:
            raise
    return known.kind(rows, **(options or {}) | overrides)


def preset_options(name: str) -> tuple[type, list[str]]:
    """The kind of design that a preset makes, and the required options that it fills in."""
    known = _find(name)
    return known.kind, list(known.always_fills)


def fitting_presets(dataset: Dataset) -> dict[str, str]:
    """Those whose columns a source has, each with a line on its design."""
    fitting, columns = {}, list(dataset.scope.columns)
    for name, known in _PRESETS.items():
        if isinstance(known, _Stratified) and not _matching(known.telltale, columns):
            continue
        with suppress(SvyduckError), warnings.catch_warnings(action="ignore"):
            options = known.options(name, dataset, {})
            named = {key: options[key] for key in ("weight", "strata", "psu") if key in options}
            for text in named.values():
                dataset.scope.meaning(text)
            parts = [f"{key} {text}" for key, text in named.items()]
            if "replicates" in options:
                parts.append(f"{len(options['replicates'])} {options['method']} replicates")
            fitting[name] = ", ".join(parts)
    return fitting


def _find(name: str) -> _Preset:
    key = str(name).casefold()
    if key not in _PRESETS:
        raise DesignError(f"There is no preset {name!r}. {suggestion(key, _PRESETS)}")
    return _PRESETS[key]


def _matching(pattern: str, columns: list[str]) -> list[str]:
    return [column for column in columns if re.fullmatch(pattern, column, re.IGNORECASE)]


def _warn_of_subsamples(subsamples: list[str], weight: object) -> None:
    words = re.findall(r"\w+", str(weight).casefold())
    if subsamples and not any(name.casefold() in words for name in subsamples):
        warnings.warn(
            f"The data have the subsample weight {listing(subsamples)}, but the weight is "
            f"{weight!r}. A variable that was measured in a subsample needs that subsample's "
            f"weight: give weight='coalesce({subsamples[0]}, 0)' for it.",
            stacklevel=1,
        )
