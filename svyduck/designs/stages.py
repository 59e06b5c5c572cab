"""The stages of a multistage sample: as the user gives them, and as columns of SQL."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from svyduck.errors import DesignError, is_number
from svyduck.sources.dataset import Dataset


@dataclass(frozen=True, init=False)
class Stage:
    """A later stage of sampling, within the units of the stage before.

    It adds f·(1 - g)·m/(m - 1)·Σ(t - t̄)² to the variance for each of its strata, where f is
    the product of the earlier sampling fractions, g its own, and t the totals of its m units.
    So it adds nothing unless every earlier stage has an `fpc`.

    Args:
        unit: the variable, or variables, that name a unit. By default each row is one.
        strata: the strata within each unit of the stage before.
        fpc: the number of units in the stratum's population, or the sampling fraction: a
            variable, or one number for all strata.

    >>> import svyduck as sd
    >>> pupils = sd.Stage(unit="pupil", fpc="enrolment")
    >>> design = sd.Design("pupils.parquet", psu="school", fpc="schools", substages=[pupils])
    """

    unit: tuple[str, ...]
    strata: tuple[str, ...]
    fpc: str | None

    def __init__(
        self,
        unit: str | Sequence[str] | None = None,
        *,
        strata: str | Sequence[str] | None = None,
        fpc: str | float | None = None,
    ) -> None:
        object.__setattr__(self, "unit", as_key("psu or unit", unit))
        object.__setattr__(self, "strata", as_key("strata", strata))
        object.__setattr__(self, "fpc", _as_fpc(fpc))


def _as_fpc(given: str | float | None) -> str | None:
    if isinstance(given, str | None):
        return given
    if not (is_number(given) and 0 <= given < math.inf):
        raise DesignError(f"fpc={given!r} must be a column, SQL text, or a number of zero or more.")
    return str(int(given)) if given == int(given) else repr(float(given))


def as_key(option: str, given: str | Sequence[str] | None) -> tuple[str, ...]:
    if given is None:
        return ()
    names = given if isinstance(given, list | tuple) else [given]
    if not names or not all(isinstance(name, str) for name in names):
        raise DesignError(f"{option} must be a column name or a list of them, not {given!r}.")
    return tuple(str(name) for name in names)


@dataclass(frozen=True)
class StageColumns:
    """A stage's columns in the rows. Keys include those of earlier stages, so units nest."""

    number: int
    stage: Stage
    parent_keys: list[str]
    own_strata: list[str]
    own_units: list[str]
    fpc: str | None
    sql: dict[str, str]
    texts: dict[str, str]
    """The user's name for each key so far."""

    @property
    def stratum_keys(self) -> list[str]:
        return self.parent_keys + self.own_strata

    @property
    def unit_keys(self) -> list[str]:
        return self.stratum_keys + self.own_units

    @property
    def unit_word(self) -> str:
        return "PSU" if self.number == 1 else f"stage-{self.number} unit"


def compile_stages(dataset: Dataset, stages: Sequence[Stage]) -> list[StageColumns]:
    compiled: list[StageColumns] = []
    texts: dict[str, str] = {}
    for number, stage in enumerate(stages, 1):
        strata = {f"stratum{number}_{i}": text for i, text in enumerate(stage.strata)}
        units = {f"unit{number}_{i}": text for i, text in enumerate(stage.unit)}
        texts = texts | strata | units
        sql = {
            name: dataset.variable(text, exact=True).as_key("stratum or unit")
            for name, text in (strata | units).items()
        }
        own_strata = list(strata)
        if number == 1 and not strata:
            own_strata, sql["whole_sample"] = ["whole_sample"], "TRUE"
        fpc = None
        if stage.fpc is not None:
            fpc = f"fpc{number}"
            sql[fpc] = dataset.variable(stage.fpc).as_number("fpc")
        parent = compiled[-1].unit_keys if compiled else []
        compiled.append(
            StageColumns(number, stage, parent, own_strata, list(units), fpc, sql, texts)
        )
    return compiled
