"""Calibration to known totals (Deville and Särndal), of which raking and post-strata are cases."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, get_args

import numpy as np

from svyduck.errors import ConvergenceError, DesignError, SvyduckError, check_choice, is_number
from svyduck.expressions.quoting import double, string
from svyduck.inference.arrays import Array
from svyduck.sources.dataset import Dataset
from svyduck.totals.vector import Block, Factor, RowVector, as_code
from svyduck.weighting.chain import Adjustment, Rule, Step, first_fault
from svyduck.weighting.margins import Margin, missing_value

Distance = Literal["linear", "raking", "logit"]
MAX_SMALLER_TOTALS = 2_000
_MOST_ROUNDING = 0.005
_LINEAR = Rule("(1 + {eta})", "{w}", linear=True)
# Where x can make the constant itself, this loses no digits to a small factor.
PROPORTIONAL = Rule("{eta}", "{w}", linear=True)
_RAKING = Rule("exp({eta})", "{w} * {g}", exponential=True)


def _logit(low: float, high: float) -> Rule:
    rate = (high - low) / ((high - 1) * (1 - low))
    shift = math.log((1 - low) / (high - 1))
    lower, upper = double(low), double(high)
    odds = f"exp({double(-shift)} - {double(rate)} * {{eta}})"
    slope = f"{{w}} * {double(rate / (high - low))} * ({{g}} - {lower}) * ({upper} - {{g}})"
    return Rule(f"({lower} + {double(high - low)} / (1 + {odds}))", slope)


@dataclass(frozen=True)
class _Control:
    """One variable's part of x."""

    text: str
    block: Block
    sql: str
    targets: Array
    label: Callable[[int], str]
    faults: list[tuple[str, str | list[str]]]
    counts_people: bool
    categories: Sequence[tuple[object, ...]] = ()


@dataclass(frozen=True, eq=False)
class Calibration(Step):
    """Meets counts by category (`margins`) and totals of numbers (`sums`)."""

    margins: Sequence[Margin]
    sums: Mapping[str, float]
    distance: Distance
    bounds: Sequence[float] | None = None
    variance: str | None = None

    @classmethod
    def of(
        cls,
        totals: Mapping[Any, Any],
        distance: Distance,
        bounds: Sequence[float] | None,
        variance: str | None,
    ) -> "Calibration":
        check_choice("distance", distance, get_args(Distance))
        _check_bounds(distance, bounds)
        if not isinstance(totals, Mapping) or not totals:
            raise DesignError(
                f"The totals must be {{variable: total or {{category: count}}}}, not {totals!r}."
            )
        margins, sums = [], {}
        for key, given in totals.items():
            if isinstance(key, str) and is_number(given) and math.isfinite(given):
                sums[key] = float(given)
            elif given is None or isinstance(given, int | float):
                raise DesignError(f"The total of {key!r} is {given!r}. Give a number, or counts.")
            else:
                margins.append(Margin.of(key if isinstance(key, tuple) else [key], given))
        return cls(margins, sums, distance, bounds and tuple(bounds), variance)

    def __str__(self) -> str:
        names = ", ".join([*map(str, self.margins), *self.sums])
        if self.distance == "raking":
            return f"raked to {names}"
        plain = self.distance == "linear" and not (self.sums or self.margins[1:] or self.variance)
        return (
            f"post-stratified by {names}" if plain else f"calibrated ({self.distance}) to {names}"
        )

    def bind(self, dataset: Dataset, prefix: str) -> Adjustment:
        controls = [
            _counts(dataset, margin, f"{prefix}_code{j}") for j, margin in enumerate(self.margins)
        ]
        for j, (text, total) in enumerate(self.sums.items()):
            controls.append(_sum(dataset, text, total, f"{prefix}_x{j}"))
        rescaled = _reconcile([control for control in controls if control.counts_people])
        controls.sort(key=lambda control: -control.block.size)
        if (count := sum(control.block.size for control in controls[1:])) > MAX_SMALLER_TOTALS:
            raise DesignError(
                f"There are {count:,} totals beside those of {controls[0].text}, but the limit "
                f"is {MAX_SMALLER_TOTALS:,}. Group some categories."
            )

        columns = {_column(control.block): control.sql for control in controls}
        faults, scale = [fault for control in controls for fault in control.faults], "1"
        if self.variance is not None:
            c = dataset.variable(self.variance).as_number("variance")
            usable, scale = f"{c} > 0 AND isfinite({c})", f"{prefix}_scale"
            columns[scale] = f"CASE WHEN {usable} THEN 1 / {c} ELSE 0e0 END"
            problem = f"variance={self.variance!r} must be known and above zero in every row."
            faults.append((f"NOT coalesce({usable}, FALSE)", problem))
        rule = _logit(*self.bounds) if self.bounds else _RAKING
        if self.distance == "linear":
            rule = PROPORTIONAL if self.margins and self.variance is None else _LINEAR
        return Adjustment(
            f"{self} ({rescaled})" if rescaled else str(self),
            prefix,
            rule,
            columns | {f"{prefix}_fault": first_fault(faults)},
            RowVector([control.block for control in controls]),
            np.concatenate([control.targets for control in controls]),
            partial(self._explain, controls),
            scale=scale,
            conventional=True,
            categories=tuple(cell for control in controls for cell in control.categories),
        )

    def _explain(self, controls: list[_Control], fault: str, entry: int) -> SvyduckError:
        places = [(control, k) for control in controls for k in range(control.block.size)]
        control, place = places[entry]
        total = f"The total of {control.targets[place]:.10g} for {control.label(place)}"
        if fault == "empty":
            return DesignError(f"{total} has no sample. Merge it with another category.")
        if fault == "contradicted":
            return DesignError(
                f"{total} contradicts the other totals, which determine it in this sample. "
                "Correct it, or leave it out."
            )
        if self.bounds:
            return ConvergenceError(
                f"{total} cannot be met together with the others within bounds={self.bounds!r}, "
                "on the ratio of new to old weight. Widen the bounds, or merge categories."
            )
        return ConvergenceError(
            f"{total} cannot be met together with the others by positive weights. "
            "Merge sparse categories, or use distance='linear'."
        )


def _check_bounds(distance: str, bounds: Sequence[float] | None) -> None:
    if (bounds is None) == (distance == "logit"):
        raise DesignError(
            "bounds= goes with distance='logit', which needs it. Give both or neither."
        )
    pair = isinstance(bounds, list | tuple) and len(bounds) == 2 and all(map(is_number, bounds))
    if bounds is not None and not (pair and 0 <= bounds[0] < 1 < bounds[1] < math.inf):
        raise DesignError(
            f"bounds={bounds!r} limit the ratio of new to old weight, so they must be a number "
            "from 0 to below 1 and one above 1, such as (0.5, 2)."
        )


def _column(block: Block) -> str:
    return block.factors[0].column if block.factors else block.value


def _counts(dataset: Dataset, margin: Margin, name: str) -> _Control:
    classes, counts = margin.bind(dataset, name)
    advice = string(
        " is in the sample, but has no total above zero. Give one, or merge categories."
    )
    return _Control(
        str(margin),
        Block((Factor(name, len(counts)),)),
        as_code(f"greatest({classes.code}, 1)", len(counts)),
        np.array(counts),
        classes.label,
        [
            *map(missing_value, classes.variables),
            (f"{classes.code} IS NULL", [*classes.own_label(), advice]),
        ],
        counts_people=True,
        categories=classes.cells,
    )


def _sum(dataset: Dataset, text: str, total: float, name: str) -> _Control:
    variable = dataset.variable(text)
    value = variable.as_number("calibration variable")
    return _Control(
        text,
        Block((), name),
        f"CASE WHEN isfinite({value}) THEN {value} ELSE 0e0 END",
        np.array([total]),
        lambda _: repr(text),
        [missing_value(variable), (f"isinf({value})", f"{text!r} is infinite in some rows.")],
        counts_people=text.strip() == "1",
    )


def _reconcile(margins: list[_Control]) -> str:
    """Makes sums that differ by rounding equal, and says so unless it is only their last digits.

    The population's size is the one that was given as such, or else the first margin's.
    """
    margins = sorted(margins, key=lambda margin: bool(margin.block.factors))
    sizes, changes = [math.fsum(margin.targets) for margin in margins], []
    for margin, size in zip(margins[1:], sizes[1:], strict=True):
        if not math.isclose(size, sizes[0], rel_tol=_MOST_ROUNDING * (1 + 1e-9)):
            raise DesignError(
                f"The totals for {margins[0].text} sum to {sizes[0]:.12g}, but those for "
                f"{margin.text} to {size:.12g}. Both count the population, and differ by more than "
                f"the {_MOST_ROUNDING:.1%} that is allowed for rounding, so make them agree."
            )
        margin.targets[:] *= sizes[0] / size
        if not math.isclose(size, sizes[0], rel_tol=1e-9):
            changes.append(f"totals for {margin.text} rescaled from {size:.12g} to {sizes[0]:.12g}")
    if changes:
        warnings.warn(f"The margins' sums differ by rounding: {'; '.join(changes)}.", stacklevel=1)
    return ", ".join(changes)
